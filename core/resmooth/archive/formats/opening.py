"""Opens a file as the format that its first bytes say it is."""

import errno
import gzip
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from resmooth import storage
from resmooth.archive.formats.container import Container
from resmooth.errors import InputError, Unavailable

ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_OTHER_FORMATS = {
    b"PK": ("this is a zip archive", "Unzip it and give the files inside"),
    b"GRIB": ("this is GRIB", "Convert it to NetCDF, with grib_to_netcdf or cfgrib"),
}


def is_zarr(path: str) -> bool:
    return any(storage.exists(f"{path}/{marker}") for marker in ZARR_MARKERS)


@contextmanager
def reading(label: str, subject: str | Callable[[], str] = "the file") -> Iterator[None]:
    """Report whatever a library raises on damaged data as refused input."""
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:
        # A fault of the machine or the network is no verdict on the file: the run can be resumed.
        if storage.is_passing(error):
            raise
        what = subject if isinstance(subject, str) else subject()
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        if isinstance(error, PermissionError | FileNotFoundError):
            raise Unavailable(
                label, f"{what} cannot be opened ({reason})", "Check its path and permissions"
            ) from error
        raise InputError(
            label,
            f"{what} is truncated or corrupt ({reason})",
            "Restore the file from its source",
        ) from error


def open_container(path: str, label: str, *, zarr: bool) -> Container:
    if zarr:
        from resmooth.archive.formats.zarr_store import ZarrStore

        return ZarrStore(path, label)
    magic = storage.read(path, 0, 8)
    if magic is None:
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))
    if magic[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        from resmooth.archive.formats.classic import ClassicFile

        return ClassicFile(path, label)
    is_gzip = magic.startswith(b"\x1f\x8b") and path.endswith(".gz") and not storage.is_url(path)
    if magic.startswith(b"\x89HDF") or (not is_gzip and _has_user_block(path)):
        from resmooth.archive.formats.netcdf4 import Netcdf4File

        return Netcdf4File(path, label)
    if is_gzip:
        return _gunzipped(path, label)
    cause, remedy = next(
        (advice for start, advice in _OTHER_FORMATS.items() if magic.startswith(start)),
        (
            "this is neither NetCDF nor Zarr" if magic else "the file is empty",
            "Restore it, or narrow the glob so that it is left out",
        ),
    )
    raise InputError(label, cause, remedy)


def _has_user_block(path: str) -> bool:
    """HDF5 may start at 512 bytes, or at that doubled any number of times."""
    starts = (1 << power for power in range(9, (storage.stamp(path).size - 1).bit_length()))
    return any(storage.read(path, start, 4) == b"\x89HDF" for start in starts)


def _gunzipped(path: str, label: str) -> Container:
    """Unpacked to disk, not to memory, so that the memory budget holds."""
    descriptor, copy = tempfile.mkstemp(".nc", "resmooth-")
    try:
        with open(descriptor, "wb") as plain, gzip.open(path) as packed:
            shutil.copyfileobj(packed, plain)
        container = open_container(copy, label, zarr=False)
    except BaseException:
        os.unlink(copy)
        raise
    weakref.finalize(container, storage.remove, copy)
    return container
