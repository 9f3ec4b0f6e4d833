"""Reads from the chunks that dask hands to a task, so that the inputs' own graphs stay lazy."""

import itertools
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from typing import Any

import dask.array
import numpy as np
from dask.utils import cached_cumsum

from resmooth.archive.finding.catalogue import Entry
from resmooth.archive.formats.container import Variable
from resmooth.archive.formats.xarray_dataset import XarrayDataset
from resmooth.archive.reading.stored_chunks import Box, Gap, StoredChunks


def dask_array(entry: Entry, variable: Variable) -> dask.array.Array | None:
    stored = entry.held.stored[variable.name] if isinstance(entry.held, XarrayDataset) else None
    return stored.data if stored is not None and stored.chunks is not None else None


def chunks_under(array: dask.array.Array, box: Box) -> Iterator[tuple[Any, Box, Box]]:
    """Each chunk's key, the part of it that lies in the box, and where in the box that is."""
    by_axis = []
    for sizes, part in zip(array.chunks, box, strict=True):
        edges, overlaps = cached_cumsum(sizes, initial_zero=True), []
        for index in range(bisect_right(edges, part.start) - 1, bisect_left(edges, part.stop)):
            low, high = max(edges[index], part.start), min(edges[index + 1], part.stop)
            overlaps.append(
                (index, *(slice(low - at, high - at) for at in (edges[index], part.start)))
            )
        by_axis.append(overlaps)
    for chosen in itertools.product(*by_axis):
        indices, inner, outer = zip(*chosen, strict=True) if box else [()] * 3
        yield (array.name, *indices), inner, outer


class HandedChunks(StoredChunks):
    """Whatever was not handed over is read from its container."""

    def __init__(self, chunks: dict[Any, np.ndarray]) -> None:
        super().__init__(open_files=16, cache_bytes=0)
        self.chunks = chunks

    def read(
        self, entry: Entry, variable: Variable, box: Box, describe: Callable[[Box], str]
    ) -> tuple[np.ndarray, bool, list[Gap]]:
        array = dask_array(entry, variable)
        parts = [] if array is None else list(chunks_under(array, box))
        if not parts or any(key not in self.chunks for key, *_ in parts):
            return super().read(entry, variable, box, describe)
        raw = np.empty([part.stop - part.start for part in box], variable.dtype)
        for key, inner, outer in parts:
            raw[outer] = np.asarray(self.chunks[key])[inner]
        return raw, True, []
