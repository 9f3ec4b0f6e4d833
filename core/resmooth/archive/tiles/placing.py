"""Where in its domain a file lies, by what each kind of model writes."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from resmooth.archive.conventions import coordinates
from resmooth.archive.conventions.decoding import numbers
from resmooth.archive.finding.catalogue import Entry
from resmooth.archive.grids.grid import read_values
from resmooth.archive.time.path_dates import dates_in_path
from resmooth.errors import InputError

FACE = "tile"
"""The dimension along which the faces of a cubed sphere are stacked."""
PLACING_ATTRIBUTE = re.compile(
    r"DOMAIN_\w+|domain_decomposition|NumFilesInSet|[ij]begin|n[ij]|.*_PATCH_(START|END)_\w+"
)
_NUMBER_IN_PATH = re.compile(r"(?<![a-z])(?:tile|face|patch|subdomain)[-_.]?(\d+)", re.I)
_ONE_BY_ONE = "Smooth each tile in a run of its own"
_COUNTS = ("DOMAIN_number_total", "NumFilesInSet", "NTASKS_TOTAL")


class Span(NamedTuple):
    """A file's part of one dimension of the domain. `low` to `high` leaves out its halo."""

    start: int
    size: int
    whole: int
    low: int
    high: int

    @classmethod
    def of(cls, start: int, size: int, whole: int, halo: tuple[int, int] = (0, 0)) -> "Span":
        # At the domain's edge no neighbour has what the halo holds.
        low = start + halo[0] if start > 0 else 0
        high = start + size - halo[1] if start + size < whole else whole
        return cls(start, size, whole, low, high)


Spans = dict[str, Span]


@dataclass(frozen=True, eq=False, slots=True)
class Tile:
    entry: Entry
    spans: Spans


def _sizes(entry: Entry) -> dict[str, int]:
    return {
        d: n for one in entry.variables.values() for d, n in zip(one.dims, one.shape, strict=True)
    }


def _integers(attribute: object) -> list[int]:
    return [int(one) for one in numbers(attribute)]


def stated_spans(entry: Entry) -> Spans:
    """Empty if the file does not say, or holds the whole domain."""
    spans = _nemo(entry) or _fms(entry) or _wrf(entry)
    return spans if any(one.size < one.whole for one in spans.values()) else {}


def stated_count(entry: Entry) -> int | None:
    """How many files were written. Tiles that are all land are not among them."""
    return next((n for key in _COUNTS for n in _integers(entry.header.attrs.get(key))), None)


def _nemo(entry: Entry) -> Spans:
    keys = ("position_first", "size_global", "position_last", "halo_size_start", "halo_size_end")
    if "DOMAIN_position_first" not in entry.header.attrs:
        return {}
    first, whole, last, *halos = (_integers(entry.header.attrs.get(f"DOMAIN_{k}")) for k in keys)
    local = _integers(entry.header.attrs.get("DOMAIN_size_local"))
    local = local or [b - a + 1 for a, b in zip(first, last, strict=False)]
    if not len(first) == len(whole) == len(local) == 2:
        return {}
    # DOMAIN_dimensions_ids goes stale as soon as any tool rewrites the file.
    sizes, spans = _sizes(entry), Spans()
    planes = [
        one.dims[-2:] for one in entry.variables.values() if one.shape[:-3:-1] == tuple(local)
    ]
    for axis, role in enumerate("xy"):
        dims = [
            d for d, n in sizes.items() if n == local[axis] and coordinates.axis_named(d) == role
        ]
        if not (dims := dims or [plane[1 - axis] for plane in planes]):
            return {}  # The attributes have outlived a rebuild.
        before, after = (one[axis] if len(one) == 2 else 0 for one in halos)
        span = Span.of(first[axis] - 1, local[axis], whole[axis], (before, after))
        spans |= dict.fromkeys(dims, span)
    return spans


def _fms(entry: Entry) -> Spans:
    spans = {}
    for name, one in entry.variables.items():
        if "domain_decomposition" in one.attrs and one.dims == (name,):
            ends = _integers(one.attrs["domain_decomposition"])
            if len(ends) != 4 or ends[3] - ends[2] + 1 != one.shape[0]:
                return {}
            spans[name] = Span.of(ends[2] - ends[0], one.shape[0], ends[1] - ends[0] + 1)
    return spans


def _wrf(entry: Entry) -> Spans:
    attrs, spans = entry.header.attrs, {}
    sizes = _sizes(entry) if "WEST-EAST_PATCH_START_UNSTAG" in attrs else {}
    for dim in sizes.keys() & {"west_east", "south_north", "west_east_stag", "south_north_stag"}:
        is_staggered = dim.endswith("_stag")
        axis = dim.removesuffix("_stag").upper().replace("_", "-")
        kind = "STAG" if is_staggered else "UNSTAG"
        keys = (f"PATCH_START_{kind}", f"PATCH_END_{kind}", "GRID_DIMENSION")
        found = [n for key in keys for n in _integers(attrs.get(f"{axis}_{key}"))]
        if len(found) != 3 or found[1] - found[0] + 1 != sizes[dim]:
            return {}
        spans[dim] = Span.of(found[0] - 1, sizes[dim], found[2] - (not is_staggered))
    return dict(sorted(spans.items()))


def numbered(entry: Entry) -> tuple[str, int] | None:
    """Its path less its tile's number, and that number, as in FV3's and MITgcm's names."""
    pattern = r"\.t(\d+)(?=\.nc$)" if "tile_number" in entry.header.attrs else _NUMBER_IN_PATH
    if not (matches := list(re.finditer(pattern, entry.path))):
        return None
    last = int(matches[-1][1])
    rest = re.sub(pattern, lambda m: "~" if int(m[1]) == last else m[0], entry.path)
    is_a_date = dates_in_path(rest, "standard") != dates_in_path(entry.path, "standard")
    return None if is_a_date else (rest, last)


def by_coordinates(entries: list[Entry]) -> list[Spans]:
    """Along the axes whose coordinates differ between the files. Empty for faces, where none do."""
    first, prints = entries[0], [dict(entry.fingerprints) for entry in entries]
    dims = [
        name
        for name in prints[0]
        if first.variables[name].dims == (name,) and len({one.get(name) for one in prints}) > 1
    ]
    values: list[list[np.ndarray]] = []
    for entry in entries if dims else ():
        with entry.opened() as container:
            values.append([read_values(container, entry.variables[dim]) for dim in dims])
    spans: list[Spans] = [{} for _ in values]
    for dim, parts in zip(dims, zip(*values, strict=True), strict=True):
        axis = np.unique(np.concatenate(parts))
        axis = axis[::-1] if any(part[0] > part[-1] for part in parts) else axis
        starts = [int(np.argmax(axis == part[0])) for part in parts]
        runs = {(start, start + len(part)) for start, part in zip(starts, parts, strict=True)}
        for entry, part, start, own in zip(entries, parts, starts, spans, strict=True):
            if not np.array_equal(axis[start : (end := start + len(part))], part):
                cause = f"its {dim} does not continue that of the other tiles"
                raise InputError(entry.label, cause, _ONE_BY_ONE)
            # Neighbours that overlap each hold half of the overlap as their halo.
            before = max((b - start for a, b in runs if a < start < b < end), default=0)
            after = max((end - a for a, b in runs if start < a < end < b), default=0)
            own[dim] = Span.of(start, len(part), len(axis), (before // 2, after // 2))
    if len({tuple(own.values()) for own in spans}) < len(spans):
        raise InputError(first.label, "two of its tiles have the same coordinates", _ONE_BY_ONE)
    return spans
