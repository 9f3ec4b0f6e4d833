"""Reads any steps and box of a feed as floats, decoding each stored chunk once where it can."""

import itertools
import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from resmooth.archive.catalogue import Entry
from resmooth.archive.feed import Feed, View
from resmooth.archive.formats.container import ChunkLoader, Shape, Variable, region
from resmooth.archive.formats.opening import reading
from resmooth.archive.timeline import Timeline
from resmooth.handles import HandlePool

Box = tuple[slice, ...]


class AbsentChunk(NamedTuple):
    place: Shape
    """The chunk's index, less time."""
    where: np.ndarray
    """Its part of the values that were read."""
    share: float
    """How much of the chunk that part is."""
    points: int


@dataclass
class Values:
    array: np.ndarray
    outside_valid_range: int = 0
    absent: list[AbsentChunk] = field(default_factory=list)


class _OpenFile:
    def __init__(self, entry: Entry) -> None:
        self.container = entry.open()
        self.loaders: dict[Variable, ChunkLoader] = {}

    def load(self, variable: Variable, index: Shape) -> np.ndarray | None:
        if variable not in self.loaders:
            self.loaders[variable] = self.container.loader(variable)
        return self.loaders[variable](index)

    def close(self) -> None:
        self.loaders.clear()
        self.container.close()


@dataclass
class _Kept:
    size: int
    unread: int
    loaded: bool = False
    values: np.ndarray | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)


class _ChunkCache:
    """Holds a chunk that was read in part until the rest has been, or room is needed."""

    def __init__(self, budget: int) -> None:
        self.budget, self.size = budget, 0
        self.kept: OrderedDict[Any, _Kept] = OrderedDict()
        self.lock = threading.Lock()

    def get(self, key: Any, size: int, total: int, taken: int, load: Callable[[], Any]) -> Any:
        with self.lock:
            if (kept := self.kept.get(key)) is None:
                while self.kept and self.size + size > self.budget:
                    self.size -= self.kept.popitem(last=False)[1].size
                kept = self.kept[key] = _Kept(size, total)
                self.size += size
            self.kept.move_to_end(key)
            kept.unread -= taken
            if kept.unread <= 0:
                self.size -= self.kept.pop(key).size
        with kept.lock:
            if not kept.loaded:
                kept.values, kept.loaded = load(), True
        return kept.values


class Reader:
    def __init__(self, timeline: Timeline, open_files: int, cache_bytes: int) -> None:
        self.timeline = timeline
        self.files = HandlePool(_OpenFile, open_files)
        self.cache = _ChunkCache(cache_bytes)

    def close(self) -> None:
        self.files.close()

    def read(self, feed: Feed, steps: slice, box: Box) -> Values:
        """Time comes first. Steps with no record are NaN; axes that the feed lacks have length 1."""
        total = self._read_term(feed, 0, steps, box)
        for term in range(1, feed.file.shape[1]):
            more = self._read_term(feed, term, steps, box)
            total.array = total.array + more.array
            total.outside_valid_range += more.outside_valid_range
            total.absent += more.absent
        return total

    def _read_term(self, feed: Feed, term: int, steps: slice, box: Box) -> Values:
        count = steps.stop - steps.start
        parts = []
        for rows, file, records in _runs(feed.file[steps, term], feed.record[steps, term]):
            entry, first = feed.entries[file], int(records.min())
            with reading(entry.label, partial(self._describe, feed, steps.start + rows)):
                part = self._read_records(
                    entry, feed.views[file], slice(first, int(records.max()) + 1), box
                )
            if len(rows) == count == len(part.array) and (
                count == 1 or (np.diff(records) == 1).all()
            ):
                return part
            parts.append((rows, records - first, part))
        spanned = feed.first_view.alignment.axes.values()
        shape = [part.stop - part.start if axis in spanned else 1 for axis, part in enumerate(box)]
        dtype = np.result_type("f4", *(part.array.dtype for *_, part in parts))
        whole = Values(np.full((count, *shape), np.nan, dtype))
        for rows, picks, part in parts:
            whole.array[rows] = part.array[picks]
            whole.outside_valid_range += part.outside_valid_range
            for chunk in part.absent:
                where = np.zeros(whole.array.shape, bool)
                where[rows] = chunk.where[picks]
                whole.absent.append(chunk._replace(where=where))
        return whole

    def _describe(self, feed: Feed, steps: np.ndarray) -> str:
        first, last = self.timeline.label(steps[0]), self.timeline.label(steps[-1])
        cycles = f"at cycle {first}" if first == last else f"within cycles {first} to {last}"
        return f"'{feed.name}'" if feed.is_static else f"'{feed.name}' {cycles}"

    def _read_records(self, entry: Entry, view: View, records: slice, box: Box) -> Values:
        variable, alignment = view.variable, view.alignment
        wanted = []
        for dim, size in zip(variable.dims, variable.shape, strict=True):
            if dim == view.time_dim:
                wanted.append(records)
            elif dim in view.fixed:
                wanted.append(slice(view.fixed[dim], view.fixed[dim] + 1))
            else:
                part, flipped = box[alignment.axes[dim]], alignment.axes[dim] in alignment.flipped
                wanted.append(slice(size - part.stop, size - part.start) if flipped else part)
        raw, owned, gaps = self._read_stored(entry, variable, wanted)
        values, outside = view.decoder.decode(raw, owned=owned)
        result = Values(values, outside)
        for index, place, share in gaps:
            if variable.absent_value is None:
                values[place] = np.nan
            where = np.zeros(values.shape, bool)
            where[place] = True
            spatial = [
                (i, part.stop - part.start)
                for dim, i, part in zip(variable.dims, index, region(variable, index), strict=True)
                if dim in alignment.axes
            ]
            result.absent.append(
                AbsentChunk(
                    tuple(i for i, _ in spatial),
                    _arranged(where, view, len(box)),
                    share,
                    math.prod(n for _, n in spatial),
                )
            )
        result.array = np.ascontiguousarray(_arranged(values, view, len(box)))
        return result

    def _read_stored(
        self, entry: Entry, variable: Variable, wanted: list[slice]
    ) -> tuple[np.ndarray, bool, list[tuple[Shape, Box, float]]]:
        """Raw values, whether the caller may change them, and the parts with no stored chunk."""
        shape = tuple(part.stop - part.start for part in wanted)
        indexes = list(itertools.product(*(
            range(part.start // step, (part.stop - 1) // step + 1)
            for part, step in zip(wanted, variable.granule, strict=True)
        )))  # fmt: skip
        raw, gaps = None, []
        with self.files.use(entry) as file:
            for index in indexes:
                stored = region(variable, index)
                common = [
                    (max(a.start, b.start), min(a.stop, b.stop))
                    for a, b in zip(stored, wanted, strict=True)
                ]
                inner, outer = (
                    tuple(
                        slice(low - part.start, high - part.start)
                        for (low, high), part in zip(common, origin, strict=True)
                    )
                    for origin in (stored, wanted)
                )
                taken = math.prod(high - low for low, high in common)
                total = math.prod(part.stop - part.start for part in stored)
                if taken == total:
                    chunk = file.load(variable, index)
                else:
                    size = math.prod(variable.granule) * variable.dtype.itemsize
                    chunk = self.cache.get(
                        (entry, variable, index),
                        size,
                        total,
                        taken,
                        partial(file.load, variable, index),
                    )
                if chunk is not None and len(indexes) == 1:
                    return chunk[(*inner, ...)], taken == total, []
                raw = np.empty(shape, variable.dtype) if raw is None else raw
                if chunk is None:
                    raw[outer] = 0 if variable.absent_value is None else variable.absent_value
                    gaps.append((index, outer, taken / total))
                else:
                    raw[outer] = chunk[inner]
        assert raw is not None
        return raw, True, gaps


def _runs(files: np.ndarray, records: np.ndarray) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
    """Groups of rows whose records lie side by side in one file."""
    rows = np.flatnonzero(files >= 0)
    if len(rows) > 1:
        breaks = (np.diff(files[rows]) != 0) | (np.abs(np.diff(records[rows])) > 1)
        groups = np.split(rows, np.flatnonzero(breaks) + 1)
    else:
        groups = [rows] * len(rows)
    for group in groups:
        yield group, int(files[group[0]]), records[group]


def _arranged(values: np.ndarray, view: View, rank: int) -> np.ndarray:
    """From a file's order and direction of dimensions to time, then the analysis's axes."""
    places = [
        0 if dim == view.time_dim else view.alignment.axes.get(dim, rank) + 1
        for dim in view.variable.dims
    ]
    shape = [1] * (rank + 2)
    for place, size in zip(places, values.shape, strict=True):
        shape[place] = size
    values = values.transpose(sorted(range(len(places)), key=places.__getitem__)).reshape(
        shape[:-1]
    )
    return (
        np.flip(values, [axis + 1 for axis in view.alignment.flipped])
        if view.alignment.flipped
        else values
    )
