"""The last look at an input before the core opens it: where it is, and where it points."""

import gzip
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from typing import IO

import h5py

from resmooth import storage
from resmooth.archive.formats.opening import open_container, reading
from resmooth.errors import InputError
from resmooth_service.confinement import Confinement

_HDF5, _GZIP = b"\x89HDF", b"\x1f\x8b"


def admit(confinement: Confinement, path: str) -> None:
    label = confinement.label(path)
    if storage.is_url(path):
        confinement.require_allowed(path)
        with reading(label):
            is_file = not storage.is_folder(path)
    else:
        for part in confinement.links_in(path) if os.path.isdir(path) else [path]:
            confinement.require_inside(part)
        is_file = os.path.isfile(path)
    if is_file:
        _require_self_contained(path, label)


def _require_self_contained(path: str, label: str) -> None:
    """HDF5 looks for other files in several places, so no reference to one is followed at all."""
    try:
        with ExitStack() as stack:
            source = _as_hdf5(path, stack)
            if source is None:
                return
            found = next(_references(stack.enter_context(h5py.File(source, "r"))), None)
    except Exception as error:
        # A damaged file is refused in the core's own words. If the core can read it, we cannot.
        with reading(label), closing(open_container(path, label, zarr=False)) as container:
            container.header()
        raise OSError(f"{label} could not be checked for links to other files") from error
    if found:
        raise InputError(
            label,
            f"{found}, which the service does not follow",
            "Copy the data into one self-contained file, as nccopy does",
        )


def _as_hdf5(path: str, stack: ExitStack) -> str | IO[bytes] | None:
    remote, file = storage.is_url(path), None
    if remote:
        file = stack.enter_context(storage.filesystem(path).open(path, block_size=1 << 18))
    elif storage.read(path, 0, 2) == _GZIP:
        file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        with gzip.open(path) as packed:
            shutil.copyfileobj(packed, file)
    if file is None:
        return path if _HDF5 in (storage.read(path, 0, 4), storage.read(path, 512, 4)) else None
    file.seek(0)
    head = file.read(516)
    return file if _HDF5 in (head[:4], head[512:]) else None


def _references(file: h5py.File) -> Iterator[str]:
    links: list[tuple[bytes, int]] = []
    file.id.links.visit(lambda name, info: links.append((name, info.type)), info=True)
    for name, kind in links:
        shown = name.decode(errors="replace")
        if kind not in (h5py.h5l.TYPE_HARD, h5py.h5l.TYPE_SOFT):
            yield f"'{shown}' is an HDF5 link to another file"
        elif kind == h5py.h5l.TYPE_HARD and isinstance(
            stored := h5py.h5o.open(file.id, name), h5py.h5d.DatasetID
        ):
            layout = stored.get_create_plist()
            if layout.get_external_count() or layout.get_layout() == h5py.h5d.VIRTUAL:
                yield f"'{shown}' keeps its values in other files"
