"""Gathers a source's files into sets that each cover the domain once, and checks the sets."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator

from resmooth.archive.conventions.coordinates import axis_named
from resmooth.archive.conventions.decoding import numbers
from resmooth.archive.finding.catalogue import Catalogue, Entry
from resmooth.archive.tiles import placing
from resmooth.archive.tiles.joined import Mosaic, difference, joined_entry
from resmooth.archive.tiles.placing import FACE, Span, Tile
from resmooth.errors import InputError, listing
from resmooth.options.source import Source

_RESTORE = "Restore the missing tiles, or widen the glob"


def join(entries: list[Entry], source: Source, catalogue: Catalogue) -> list[Entry]:
    """Files of one tile alone are left as they are."""
    partitions = {tuple(numbers(entry.header.attrs.get("partition"))) for entry in entries}
    if sum(len(one) == 4 for one in partitions) > 1:
        cause = "these are partitions of ROMS or CROCO, whose versions number them differently"
        raise InputError(source.label, cause, "Join them with ncjoin, or give one partition")
    sets = list(_subdomains(entries)) or [Mosaic((Tile(entry, {}),)) for entry in entries]
    sets = list(_faces(sets)) or sets
    return [
        joined_entry(one, source, catalogue) if one.tiles[0].spans else one.tiles[0].entry
        for one in sets
    ]


def _subdomains(entries: list[Entry]) -> Iterator[Mosaic]:
    """Those of one set have paths that differ in one number."""
    tiles = [Tile(entry, placing.stated_spans(entry)) for entry in entries]
    parts = [tile for tile in tiles if tile.spans]
    if len({_corner(tile) for tile in parts}) < 2:
        return
    words = [re.split(r"(\d+)", tile.entry.path) for tile in parts]
    for at in range(2, min(map(len, words)), 2):
        sets = defaultdict(list)
        for tile, own in zip(parts, words, strict=True):
            sets[(*own[:-at], *own[1 - at :])].append(tile)
        if len(sets) < len(parts) and all(
            len(set(map(_corner, one))) == len(one) for one in sets.values()
        ):
            for one in sets.values():
                count = placing.stated_count(one[0].entry)
                yield Mosaic(tuple(one), len(one) >= count if count else _covers(one))
            yield from (Mosaic((tile,)) for tile in tiles if not tile.spans)
            return
    raise InputError(
        parts[0].entry.label,
        "the files are tiles of a domain, but their names do not tell which belong together",
        "Give the tiles of each cycle one name with a number, as in state_0003.nc",
    )


def _corner(tile: Tile) -> frozenset[tuple[str | None, int]]:
    """Alike for files of one tile that hold different variables."""
    starts = ((dim, span.start) for dim, span in tile.spans.items() if span.start)
    return frozenset((axis_named(dim) or dim, start) for dim, start in starts)


def _covers(tiles: list[Tile]) -> bool:
    # Of an axis and its staggered twin, the shorter has no point in two tiles.
    longest_first = sorted(tiles[0].spans.items(), key=lambda item: -item[1].whole)
    axes = dict({axis_named(dim) or dim: (dim, span) for dim, span in longest_first}.values())
    area = sum(
        math.prod(span.high - span.low for dim, span in tile.spans.items() if dim in axes)
        for tile in tiles
    )
    return area >= math.prod(span.whole for span in axes.values())


def _faces(sets: list[Mosaic]) -> Iterator[Mosaic]:
    """Tiles that say nothing of their place but a number. Each may be a set of subdomains."""
    domains: dict[str, dict[int, Mosaic]] = defaultdict(dict)
    others = []
    for one in sets:
        named = placing.numbered(one.tiles[0].entry)
        if named is None or domains[named[0]].setdefault(named[1], one) is not one:
            others.append(one)
    firsts = [[one.tiles[0].entry for one in faces.values()] for faces in domains.values()]
    if not any(len(one) > 1 and not difference(one[0], one[1]) for one in firsts):
        return  # The number tells apart times or variables, not places.
    every = sorted({number for faces in domains.values() for number in faces})
    for faces, entries in zip(domains.values(), firsts, strict=True):
        if lacking := [number for number in every if number not in faces]:
            cause = f"other cycles have tile {listing(lacking)}, and this one does not"
            raise InputError(entries[0].label, cause, _RESTORE)
        is_split = any(one.tiles[0].spans for one in faces.values())
        if not is_split and (spans := placing.by_coordinates(entries)):
            tiles = list(map(Tile, entries, spans))
            yield Mosaic(tuple(tiles), _covers(tiles))
            continue
        tiles = [
            Tile(tile.entry, tile.spans | {FACE: Span.of(at, 1, len(every))})
            for at, number in enumerate(every)
            for tile in faces[number].tiles
        ]
        yield Mosaic(tuple(tiles), all(one.is_complete for one in faces.values()), tuple(every))
    yield from others


def check(entries: list[Entry], analysis: list[Entry] | None, may_lack: bool) -> list[str]:
    """Gives warnings. A tile that is absent from the increments would pass for zeros."""
    faces = next((e.mosaic.faces for e in analysis or () if e.mosaic and e.mosaic.faces), None)
    for entry in entries if faces else ():
        own = entry.mosaic.faces if entry.mosaic and entry.mosaic.faces else placing.numbered(entry)
        if own and own != faces:  # One face would be taken for all.
            cause = f"its tiles are not the analysis's {listing(faces or ())}"
            raise InputError(entry.label, cause, _RESTORE)
    if all(entry.mosaic is None or entry.mosaic.is_complete for entry in entries):
        return []
    corners = {
        entry: frozenset(map(_corner, entry.mosaic.tiles)) if entry.mosaic else None
        for entry in (*entries, *(() if may_lack else analysis or ())[:1])
    }
    short = [entry for entry in entries if entry.mosaic and not entry.mosaic.is_complete]
    fewest = min(short, key=lambda entry: len(corners[entry] or ()))
    cause = (
        f"only {len(fewest.mosaic.tiles) if fewest.mosaic else 0} of its domain's tiles are there"
    )
    if len(set(corners.values())) > 1:
        raise InputError(fewest.label, f"{cause}, unlike other cycles or the analysis", _RESTORE)
    return [f"{fewest.label}: {cause}; the rest is taken for land"]
