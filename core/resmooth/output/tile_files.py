"""Cuts a finished folder's files back into the tiles that the analysis came in."""

import itertools
import os
import shutil
from dataclasses import replace
from typing import Any

import numpy as np

from resmooth import storage
from resmooth.archive.formats.container import grow
from resmooth.archive.tiles.placing import FACE, PLACING_ATTRIBUTE, Tile
from resmooth.netcdf_codec import NETCDF_LOCK
from resmooth.output.staging import Workspace
from resmooth.output.targets import Target

_VALUES_AT_ONCE = 1 << 21


def cut_into_tiles(workspace: Workspace, targets: list[Target]) -> Workspace:
    """Gives what is to be published. The whole files stay, in case of an interruption."""
    if not any(target.tiles for target in targets):
        return workspace
    import netCDF4

    cut = replace(workspace, output=f"{workspace.root}/tiles")
    storage.remove(cut.output)
    for target in targets:
        workspace.require_current()
        for name in target.files:
            os.makedirs(os.path.dirname(cut.output_file(name)), exist_ok=True)
        if not target.tiles:
            shutil.copyfile(workspace.output_file(target.name), cut.output_file(target.name))
            continue
        with NETCDF_LOCK, netCDF4.Dataset(workspace.output_file(target.name)) as whole:
            whole.set_auto_maskandscale(False)
            whole.set_auto_chartostring(False)
            for name, tile in target.tiles:
                try:
                    with netCDF4.Dataset(cut.output_file(name), "w") as file:
                        _write(whole, file, tile)
                except RuntimeError as error:  # netCDF4's word for a full disk.
                    raise OSError(f"{name} could not be written ({error})") from error
    return cut


def _write(whole: Any, file: Any, tile: Tile) -> None:
    own = tile.entry.header.attrs
    file.setncatts({k: v for k, v in own.items() if not k.startswith("_")} | whole.__dict__)
    faces = {FACE} & tile.spans.keys()
    for name, dim in whole.dimensions.items():
        if name not in faces:
            size = tile.spans[name].size if name in tile.spans else len(dim)
            file.createDimension(name, None if dim.isunlimited() else size)
    for name, stored in whole.variables.items():
        if name in faces:
            continue
        attrs, dims = stored.__dict__, [dim for dim in stored.dimensions if dim not in faces]
        if original := tile.entry.variables.get(name):
            attrs |= {k: v for k, v in original.attrs.items() if PLACING_ATTRIBUTE.fullmatch(k)}
        copy = file.createVariable(
            name,
            stored.dtype,
            dims,
            zlib=stored.filters()["zlib"],
            complevel=1,
            fill_value=attrs.pop("_FillValue", None),
        )
        copy.setncatts(attrs)
        copy.set_auto_maskandscale(False)
        copy.set_auto_chartostring(False)
        _copy_values(stored, copy, tile, faces)


def _copy_values(stored: Any, copy: Any, tile: Tile, faces: set[str]) -> None:
    """A halo gets its neighbour's values, and stays missing outside the domain."""
    axes = []
    for dim, size in zip(stored.dimensions, stored.shape, strict=True):
        start, length = tile.spans[dim][:2] if dim in tile.spans else (0, size)
        axes.append((dim, start, max(start, 0), min(start + length, size)))
    shape = tuple(high - low for *_, low, high in axes)
    steps = grow((1,) * len(shape), shape, _VALUES_AT_ONCE)
    for corner in itertools.product(*map(range, [0] * len(shape), shape, steps)):
        taken, into = [], []
        for (dim, start, low, high), at, step in zip(axes, corner, steps, strict=True):
            first, last = low + at, min(low + at + step, high)
            taken.append(first if dim in faces else slice(first, last))
            into += [] if dim in faces else [slice(first - start, last - start)]
        copy[(*into, ...)] = np.asarray(stored[(*taken, ...)])
