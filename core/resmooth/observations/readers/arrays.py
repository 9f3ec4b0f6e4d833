"""Boxes of raw values from NetCDF, HDF5 and Zarr, groups included."""

import itertools
import math
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from resmooth import storage
from resmooth.archive.formats.container import (
    Container,
    Header,
    Shape,
    Variable,
    check_chunk_size,
    region,
)
from resmooth.errors import InputError

Box = tuple[slice, ...]
_HIDDEN = {"DIMENSION_LIST", "REFERENCE_LIST", "CLASS", "_Netcdf4Dimid", "_Netcdf4Coordinates"}
_CACHE_BYTES = 64 << 20
_HELD_VALUES = 4_000_000


class Arrays(Protocol):
    variables: dict[str, Variable]

    def read(self, variable: Variable, box: Box) -> np.ndarray: ...


class GranuleArrays:
    """Over any of the archive's containers."""

    def __init__(self, container: Container, header: Header) -> None:
        self.container, self.variables = container, header.variables
        self.loaders: dict[str, Any] = {}
        self.held: dict[str, dict[Shape, np.ndarray | None]] = {}

    def read(self, variable: Variable, box: Box) -> np.ndarray:
        name = variable.name
        if not box or variable.dtype.kind not in "fiuS":
            if name not in self.held:
                self.held[name] = {(): self.container.read(variable)}
            return np.asarray(np.asarray(self.held[name][()])[box])
        if name not in self.loaders:
            check_chunk_size(self.container.label, variable)
            self.loaders[name] = self.container.loader(variable)
        found = np.empty([part.stop - part.start for part in box], variable.dtype)
        spans = (
            range(part.start // step, -(-part.stop // step))
            for part, step in zip(box, variable.granule, strict=True)
        )
        # The next box usually starts in the granules that this one ends in.
        before, self.held[name] = self.held.get(name, {}), {}
        for index in itertools.product(*spans):
            values = before.pop(index) if index in before else self.loaders[name](index)
            whole = region(variable, index)
            if len(self.held[name]) * math.prod(variable.granule) < _HELD_VALUES:
                self.held[name][index] = values
            ends = [
                (max(a.start, b.start), min(a.stop, b.stop))
                for a, b in zip(box, whole, strict=True)
            ]
            into, out_of = (
                tuple(slice(i - o.start, j - o.start) for (i, j), o in zip(ends, of, strict=True))
                for of in (box, whole)
            )
            found[into] = _absent(variable) if values is None else values[out_of]
        return found


def _absent(variable: Variable) -> Any:
    if variable.absent_value is not None:
        return variable.absent_value
    if variable.dtype.kind in "iu":
        return np.ravel(variable.attrs.get("_FillValue", 0))[0]
    return np.nan if variable.dtype.kind == "f" else b""


class Hdf5Arrays:
    """Through h5py, which needs no lock of ours and can be kept from opening other files."""

    def __init__(self, path: str, label: str, closing: ExitStack) -> None:
        import h5py

        self.label, self.datasets = label, dict[str, Any]()
        place: Any = path
        if storage.is_url(path):
            opened = storage.filesystem(path).open(
                path, block_size=1 << 20, cache_type="blockcache"
            )
            place = closing.enter_context(opened)
        self.file = closing.enter_context(h5py.File(place, "r"))
        links: dict[str, Any] = {}
        self.file.visititems_links(links.__setitem__)
        stored = {}
        for name, link in links.items():
            one = self.file[name] if isinstance(link, h5py.HardLink) else None
            is_array = isinstance(one, h5py.Dataset)
            if isinstance(link, h5py.ExternalLink) or (
                one is not None and is_array and (one.is_virtual or one.external)
            ):
                raise InputError(
                    label, f"'{name}' is stored in another file", "Copy its values into this one"
                )
            if one is not None and is_array and one.shape is not None:
                stored[name] = one
        scales = {one.id: name.rpartition("/")[2] for name, one in stored.items()}
        self.paths = {name.replace("_nc4_non_coord_", ""): name for name in stored}
        described = [self._variable(name, stored[at], scales) for name, at in self.paths.items()]
        # Along an unlimited dimension, a variable is stored only as far as it was written.
        sizes: dict[tuple[str, str], int] = {}
        for variable in described:
            for key, size in zip(_dim_keys(variable), variable.shape, strict=True):
                sizes[key] = max(size, sizes.get(key, 0))
        self.variables = {
            one.name: replace(one, shape=tuple(sizes[key] for key in _dim_keys(one)))
            for one in described
            if not one.text("NAME").startswith("This is a netCDF dimension")
        }

    def _variable(self, name: str, dataset: Any, scales: dict[Any, str]) -> Variable:
        keys, shape = list(dataset.attrs), dataset.shape
        dims = [f"phony_{size}_{shape[:axis].count(size)}" for axis, size in enumerate(shape)]
        if "DIMENSION_LIST" in keys:
            for axis, attached in enumerate(dataset.attrs["DIMENSION_LIST"]):
                if len(attached):
                    dims[axis] = scales[self.file[attached[0]].id]
        elif "CLASS" in keys and dims:
            dims[0] = scales[dataset.id]
        attrs = {key: _plain(dataset.attrs[key]) for key in keys if key not in _HIDDEN}
        dtype, chunks = dataset.dtype.newbyteorder("="), dataset.chunks
        return Variable(name, tuple(dims), shape, dtype, attrs, chunks or (1,), chunks)

    def read(self, variable: Variable, box: Box) -> np.ndarray:
        dataset = self._dataset(variable)
        if not box or not variable.chunks:
            return np.asarray(dataset[box])
        # HDF5 needs kilobytes of memory for every chunk that one read touches.
        across = math.prod(
            -(-(part.stop - part.start) // size)
            for part, size in zip(box[1:], variable.chunks[1:], strict=True)
        )
        step = variable.chunks[0] * max(1, 4096 // across)
        values = np.concatenate(
            [
                dataset[slice(first, min(first + step, box[0].stop)), *box[1:]]
                for first in range(box[0].start, box[0].stop, step)
            ]
        )
        if values.shape == (shape := tuple(part.stop - part.start for part in box)):
            return values
        padded = np.full(shape, _absent(replace(variable, absent_value=None)), values.dtype)
        padded[tuple(map(slice, values.shape))] = values
        return padded

    def _dataset(self, variable: Variable) -> Any:
        """With room for one row of chunks, or each would be inflated again for every box."""
        import h5py

        if variable.name not in self.datasets:
            check_chunk_size(self.label, variable)
            access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
            if variable.chunks:
                one = math.prod(variable.chunks) * variable.dtype.itemsize
                pairs = zip(variable.shape[1:], variable.chunks[1:], strict=True)
                row = one * math.prod(-(-size // step) for size, step in pairs)
                access.set_chunk_cache(1009, max(one, min(row, _CACHE_BYTES)), 1.0)
            opened = h5py.h5d.open(self.file.id, self.paths[variable.name].encode(), access)
            self.datasets[variable.name] = h5py.Dataset(opened, readonly=True)
        return self.datasets[variable.name]


def _dim_keys(variable: Variable) -> list[tuple[str, str]]:
    """Groups may each have their own dimension of one name."""
    return [(variable.name.rpartition("/")[0], dim) for dim in variable.dims]


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind in "OS" and value.size == 1:
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else value
