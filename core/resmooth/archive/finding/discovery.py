"""From a source's paths, globs and folders to the files and stores that it means."""

import fnmatch
import glob
import os
import re
from collections.abc import Iterable, Iterator
from itertools import islice

from resmooth import limits, storage
from resmooth.archive.formats.opening import is_zarr, reading
from resmooth.errors import InputError
from resmooth.options.source import Source

NETCDF_NAME = re.compile(r"^[^.].*\.(nc|nc3|nc4|cdf|netcdf)(\.gz)?$|^wrf(out|input|var)_", re.I)
_WILDCARD = re.compile(r"[*?\[]")


def discover(source: Source) -> list[str]:
    """Paths as the user would write them, each once. Their order means nothing."""
    found: dict[str, str] = {}
    for pattern in source.paths:
        with reading(pattern, "the source"):
            paths = list(islice(_expand(pattern), limits.FILES + 1))
        if not paths:
            cause = "it matches no file" if _WILDCARD.search(pattern) else "there is no such file"
            if storage.is_folder(storage.absolute(pattern)):
                cause = "the folder holds no NetCDF file and is no Zarr store"
            raise InputError(
                storage.without_secrets(pattern),
                cause,
                "Check the path; a relative one starts at the job file, or else the working folder",
            )
        for path in paths:
            found.setdefault(storage.absolute(path), path)
        if len(found) > limits.FILES:
            raise InputError(
                source.label,
                f"it matches more than the limit of {limits.FILES:,} files",
                "Narrow the glob",
            )
    return sorted(found.values())


def would_match(source: Source, path: str) -> bool:
    """Whether a local file, once it exists, would be read as a part of the source."""
    for pattern in source.paths:
        if storage.is_url(pattern):
            continue
        folder, name = os.path.split(storage.absolute(pattern))
        for match in _local_matches(folder):
            inside = os.path.realpath(match) == os.path.dirname(path)
            if inside and fnmatch.fnmatchcase(os.path.basename(path), name):
                return True
    return False


def _expand(pattern: str) -> Iterator[str]:
    if storage.is_url(pattern):
        matches: Iterable[str] = _remote_matches(pattern.rstrip("/"))
    else:
        matches = _local_matches(storage.local(pattern))
    for match in matches:
        if NETCDF_NAME.match(os.path.basename(match)) or not storage.is_folder(match):
            yield match
        elif is_zarr(match):
            yield match.rstrip("/")
        else:
            yield from _in_folder(match.rstrip("/") or "/")


def _remote_matches(url: str) -> list[str]:
    fs = storage.filesystem(url)
    if "*" not in url and fs.exists(url):
        return [url]
    return [fs.unstrip_protocol(match) for match in fs.glob(url)]


def _local_matches(pattern: str) -> Iterator[str]:
    """Brackets are a character class only where no such name exists."""
    if os.path.lexists(pattern):
        yield pattern
        return
    literal = "/" if pattern.startswith("/") else ""
    parts = [part for part in pattern.split("/") if part]
    while len(parts) > 1 and os.path.isdir(literal + parts[0]):
        literal += parts.pop(0) + "/"
    rest = "/".join(parts)
    for spelling in dict.fromkeys([rest.replace("[", "[[]"), rest]):
        matches = glob.iglob(glob.escape(literal) + spelling, recursive=True)
        if (first := next(matches, None)) is not None:
            yield first
            yield from matches
            return


def _in_folder(folder: str) -> Iterator[str]:
    """The NetCDF files and Zarr stores in a folder or, if it has none, in those below it."""
    names = storage.names_in(folder)
    paths = {name: f"{folder}/{name}" for name in names if not name.startswith(".")}
    own = [
        path for name, path in paths.items() if NETCDF_NAME.match(name) or name.endswith(".zarr")
    ]
    yield from own
    for path in () if own else paths.values():
        leads_back = os.path.islink(path) and f"{os.path.realpath(folder)}/".startswith(
            os.path.realpath(path) + "/"
        )
        if storage.is_folder(path) and not leads_back:
            yield from _in_folder(path)
