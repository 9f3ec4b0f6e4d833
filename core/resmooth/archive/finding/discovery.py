"""From a source's paths, globs and folders to the files and stores that it means."""

import fnmatch
import glob
import os
import re
import unicodedata
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import filterfalse, islice

from resmooth import limits, storage
from resmooth.archive.formats.opening import is_store, reading
from resmooth.errors import InputError
from resmooth.options.source import Source

NETCDF_NAME = re.compile(r"^[^.].*\.(nc|nc3|nc4|cdf|netcdf)(\.gz)?$|^wrf(out|input|var)_", re.I)
_USUAL_NAME = re.compile(rf"{NETCDF_NAME.pattern}|.*(?-i:\.zarr)$", re.I)
_OTHER_NAME = re.compile(r".*\.(nc\.\d+|h5|hdf5|he5|gri?b[12]?|zarr\.zip|icechunk)$", re.I)
_WILDCARD = re.compile(r"[*?\[]")


def discover(source: Source) -> list[str]:
    """Paths as the user would write them, each once. Their order means nothing."""
    found: dict[str, str] = {}
    for link, pattern in map(storage.unchained, source.paths):
        with reading(pattern, "the source"):
            paths = list(islice(_expand(pattern), limits.FILES + 1))
        if not paths:
            cause = "it matches no file" if _WILDCARD.search(pattern) else "there is no such file"
            if storage.is_folder(storage.absolute(pattern)):
                cause = "the folder holds no NetCDF, HDF5 or GRIB file and is no Zarr store"
            raise InputError(
                storage.without_secrets(pattern),
                cause,
                "Check the path; a relative one starts at the job file, or else the working folder",
            )
        for path in paths:
            found.setdefault(link + storage.absolute(path), link + path)
        if len(found) > limits.FILES:
            raise InputError(
                source.label,
                f"it matches more than the limit of {limits.FILES:,} files",
                "Narrow the glob",
            )
    return sorted(found.values())


def would_match(source: Source, path: str) -> bool:
    """Whether a local file, once it exists, would be read as a part of the source."""
    for _, pattern in map(storage.unchained, source.paths):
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
    seen: dict[re.Pattern[str], set[object]] = {_USUAL_NAME: set(), _OTHER_NAME: set()}
    for match in matches:
        if NETCDF_NAME.match(os.path.basename(match)) or not storage.is_folder(match):
            yield match
        elif is_store(match):
            yield match.rstrip("/")
        else:
            # What NetCDF files were made from often lies beside them, and must not be added.
            folder = match.rstrip("/") or "/"
            for names, visited in seen.items():
                was_visited = _identity(folder) in visited
                found = list(islice(_in_folder(folder, names, visited), limits.FILES + 1))
                yield from found
                if found or was_visited:
                    break


def _remote_matches(url: str) -> list[str]:
    fs = storage.filesystem(url)
    if "*" not in url and fs.exists(url):
        return [url]
    found = (storage.patiently(fs.glob, one) for one in _spellings(url))
    return [fs.unstrip_protocol(match) for match in next(filter(None, found), ())]


def _spellings(pattern: str) -> list[str]:
    """Brackets are a character class only where no such name exists."""
    # Editors and file systems differ in how they store an accent.
    forms = [pattern, *(unicodedata.normalize(form, pattern) for form in ("NFC", "NFD"))]
    return list(dict.fromkeys([*(one.replace("[", "[[]") for one in forms), *forms]))


def _local_matches(pattern: str) -> Iterator[str]:
    if os.path.lexists(pattern):
        yield pattern
        return
    literal = "/" if pattern.startswith("/") else ""
    parts = [part for part in pattern.split("/") if part]
    while len(parts) > 1 and os.path.isdir(literal + parts[0]):
        literal += parts.pop(0) + "/"
    for spelling in _spellings("/".join(parts)):
        matches = _glob(literal, spelling.split("/"))
        if (first := next(matches, None)) is not None:
            yield first
            yield from matches
            return


def _glob(start: str, parts: list[str]) -> Iterator[str]:
    """As `glob` does, but links that lead round in a circle are not followed for ever."""
    folders, above = [start], {_identity(start)}
    *leading, last = [*parts, "*"] if parts[-1] == "**" else parts
    for part in leading:
        if part == "**":
            seen: set[object] = set()
            folders = [one for folder in folders for one in _below(folder, seen)]
            continue
        folders = [one for folder in folders for one in glob.iglob(f"{glob.escape(folder)}{part}/")]
        if _WILDCARD.search(part):
            folders = [one for one in folders if _identity(one) not in above]
            above.update(map(_identity, folders))
    for folder in folders:
        matches = glob.iglob(glob.escape(folder) + last)
        if parts[-1] == "**":  # The folders among them have their own turn.
            yield from filterfalse(os.path.isdir, matches)
            matches = iter([folder.rstrip("/")] if folder else [])
        yield from matches


def _below(top: str, seen: set[object]) -> Iterator[str]:
    """A folder and those under it, each once, and by its own name before that of a link."""
    pending = deque([top])
    while pending:
        if not _is_new(folder := pending.popleft(), seen):
            continue
        yield folder
        for inner in sorted(glob.iglob(f"{glob.escape(folder)}*/")):
            if not os.path.islink(inner[:-1]):
                pending.appendleft(inner)
            elif not _leads_back(inner, folder):
                pending.append(inner)


def _identity(folder: str) -> object:
    return folder if storage.is_url(folder) else os.path.realpath(folder)


def _is_new(folder: str, seen: set[object]) -> bool:
    before = len(seen)
    seen.add(_identity(folder))
    return len(seen) > before


def _leads_back(link: str, folder: str) -> bool:
    return f"{os.path.realpath(folder)}/".startswith(os.path.realpath(link).rstrip("/") + "/")


def _in_folder(folder: str, wanted: re.Pattern[str], seen: set[object]) -> Iterator[str]:
    """The files and stores in a folder or, if it has none, in those below it."""
    names = storage.names_in(folder) if _is_new(folder, seen) else []
    paths = {name: f"{folder}/{name}" for name in names if not name.startswith(".")}
    own = [path for name, path in paths.items() if wanted.match(name)]
    yield from own
    for path in () if own else sorted(paths.values(), key=os.path.islink):
        if storage.is_folder(path) and not (os.path.islink(path) and _leads_back(path, folder)):
            yield from _in_folder(path, wanted, seen)
