"""Reads any steps and box of an aligned series, as floats on the analysis's grid."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from resmooth.archive.finding.catalogue import Entry
from resmooth.archive.finding.members import Members
from resmooth.archive.formats.container import Shape, Variable, region
from resmooth.archive.reading.aligned import AlignedSeries, View
from resmooth.archive.reading.stored_chunks import Box, StoredChunks
from resmooth.archive.time.timeline import Timeline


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


class Reader:
    def __init__(self, timeline: Timeline, stored: StoredChunks) -> None:
        self.timeline, self.stored = timeline, stored

    def close(self) -> None:
        self.stored.close()

    def open_ahead(self, aligned: AlignedSeries, step: int) -> None:
        if (file := int(aligned.file[step, 0])) >= 0 and not aligned.is_static:
            self.stored.open_ahead(aligned.entries[file], aligned.views[file].variable)

    def read(self, aligned: AlignedSeries, steps: slice, box: Box) -> Values:
        """Time first, then any members. Absent steps are NaN, and absent axes of length 1."""
        if aligned.members and not aligned.members.dim:
            return _stacked(
                [self._read_term(aligned, n, steps, box) for n in range(aligned.members.count)]
            )
        total = self._read_term(aligned, 0, steps, box)
        for term in range(1, aligned.file.shape[1]):
            more = self._read_term(aligned, term, steps, box)
            total.array = total.array + more.array
            total.outside_valid_range += more.outside_valid_range
            total.absent += more.absent
        return total

    def _read_term(self, aligned: AlignedSeries, term: int, steps: slice, box: Box) -> Values:
        count = steps.stop - steps.start
        parts = []
        for rows, file, records in _runs(aligned.file[steps, term], aligned.record[steps, term]):
            first = int(records.min())
            describe = partial(self._describe, aligned, steps.start + rows, records - first)
            span = slice(first, int(records.max()) + 1)
            part = self._read_records(aligned, file, span, box, describe)
            if len(rows) == count == len(part.array) and (
                count == 1 or (np.diff(records) == 1).all()
            ):
                return part
            parts.append((rows, records - first, part))
        spanned = aligned.first_view.alignment.axes.values()
        shape = [part.stop - part.start if axis in spanned else 1 for axis, part in enumerate(box)]
        shape = (
            [aligned.members.count, *shape] if aligned.members and aligned.members.dim else shape
        )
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

    def _describe(
        self, aligned: AlignedSeries, steps: np.ndarray, picks: np.ndarray, part: slice
    ) -> str:
        steps = steps[(picks >= part.start) & (picks < part.stop)]
        first, last = self.timeline.label(steps[0]), self.timeline.label(steps[-1])
        cycles = f"at cycle {first}" if first == last else f"within cycles {first} to {last}"
        return f"'{aligned.name}'" if aligned.is_static else f"'{aligned.name}' {cycles}"

    def _read_records(
        self,
        aligned: AlignedSeries,
        file: int,
        records: slice,
        box: Box,
        describe: Callable[[slice], str],
    ) -> Values:
        entry, view = aligned.entries[file], aligned.views[file]
        variable, alignment = view.variable, view.alignment
        arranged = partial(_arranged, view=view, rank=len(box), members=aligned.members)
        wanted = _stored_box(aligned, view, records, box)

        def describe_part(part: Box) -> str:
            along = dict(zip(variable.dims, part, strict=True))
            return describe(along.get(view.time_dim or "", slice(0, 1)))

        raw, owned, gaps = self.stored.read(entry, variable, wanted, describe_part)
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
                    arranged(where),
                    share,
                    math.prod(n for _, n in spatial),
                )
            )
        result.array = np.ascontiguousarray(arranged(values))
        return result


def regions(
    aligned: AlignedSeries, steps: slice, box: Box
) -> Iterator[tuple[Entry, Variable, Box]]:
    """What `Reader.read` will ask of the stored variables."""
    for files, records in zip(aligned.file[steps].T, aligned.record[steps].T, strict=True):
        for _, file, run in _runs(files, records):
            view, span = aligned.views[file], slice(int(run.min()), int(run.max()) + 1)
            yield aligned.entries[file], view.variable, _stored_box(aligned, view, span, box)


def _stored_box(aligned: AlignedSeries, view: View, records: slice, box: Box) -> Box:
    wanted, alignment = [], view.alignment
    for dim, size in zip(view.variable.dims, view.variable.shape, strict=True):
        if dim == view.time_dim:
            wanted.append(records)
        elif aligned.members and dim == aligned.members.dim:
            wanted.append(aligned.members.span)
        elif dim == view.merged:
            wanted.append(slice(0, size))
        elif dim in view.fixed:
            wanted.append(slice(view.fixed[dim], view.fixed[dim] + 1))
        else:
            part, flipped = box[alignment.axes[dim]], alignment.axes[dim] in alignment.flipped
            wanted.append(slice(size - part.stop, size - part.start) if flipped else part)
    return tuple(wanted)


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


def _stacked(members: list[Values]) -> Values:
    whole = Values(np.stack([member.array for member in members], axis=1))
    for number, member in enumerate(members):
        whole.outside_valid_range += member.outside_valid_range
        for chunk in member.absent:
            where = np.zeros(whole.array.shape, bool)
            where[:, number] = chunk.where
            whole.absent.append(chunk._replace(where=where))
    return whole


def _arranged(values: np.ndarray, view: View, rank: int, members: Members | None) -> np.ndarray:
    """From a file's order and direction of dimensions to time, members and the analysis's axes."""
    if view.merged:
        first, axis = view.fixed[view.merged], view.variable.dims.index(view.merged)
        own, other = (values.take([at], axis) for at in (first, 1 - first))
        values = own & other if values.dtype == bool else np.where(np.isnan(own), other, own)
    leading = [view.time_dim, members.dim] if members and members.dim else [view.time_dim]
    places = [
        leading.index(dim) if dim in leading else len(leading) + view.alignment.axes.get(dim, rank)
        for dim in view.variable.dims
    ]
    shape = [1] * (len(leading) + rank + 1)  # The last place takes the selected dimensions.
    for place, size in zip(places, values.shape, strict=True):
        shape[place] = size
    values = values.transpose(sorted(range(len(places)), key=places.__getitem__))
    flips = tuple(len(leading) + axis for axis in view.alignment.flipped)
    return np.flip(values.reshape(shape[:-1]), flips) if flips else values.reshape(shape[:-1])
