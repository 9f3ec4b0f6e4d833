"""An upper estimate of the memory that a run needs, from which tiles are sized."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from resmooth.archive.archive import Archive, Field
from resmooth.archive.formats.container import Shape
from resmooth.archive.reading.aligned import AlignedSeries
from resmooth.engine.planning.layout import Block

_INTERPRETER = 150_000_000  # with its libraries loaded and their files open
_PER_FILE = 6_000
_PER_STEP = 200
_ALLOCATOR_SLACK = 1.1


@dataclass(frozen=True)
class TileCost:
    carries: int
    cache: int

    @property
    def total(self) -> int:
        return int(_ALLOCATOR_SLACK * (self.carries + self.cache))


class MemoryModel:
    def __init__(
        self,
        archive: Archive,
        blocks: list[Block],
        shapes: list[list[int]],
        edges: np.ndarray,
        lag: int | None,
        static_bytes: int,
        extra_per_point: int,
    ) -> None:
        self.archive, self.blocks = archive, blocks
        batch = int(np.diff(edges).max())
        steps = len(archive.timeline.ticks) * len(archive.fields)
        self.fixed = (
            _INTERPRETER + _PER_FILE * len(archive.entries) + _PER_STEP * steps + 4 * static_bytes
        )
        self.per_point = [
            extra_per_point + _carried_bytes(archive, field, lag) for field in archive.fields
        ]
        self.cached = [
            [
                cut
                for aligned in field.inputs.values()
                if (cut := _cut_chunks(aligned, field, tuple(shape), edges))
            ]
            for field, shape in zip(archive.fields, shapes, strict=True)
        ]
        self.item_values = batch * max(map(math.prod, shapes)) * archive.fields[0].member_count
        working = (sum if archive.is_one_state else max)(
            batch
            * math.prod(shape)
            * (_working_bytes(field) + 160 * archive.needs_survey + extra_per_point)
            for field, shape in zip(archive.fields, shapes, strict=True)
        )
        # While a chunk is decoded it exists packed, inflated and unshuffled.
        decoding = max(
            2 * _chunk_bytes(aligned)
            for field in archive.fields
            for aligned in field.inputs.values()
        )
        self.per_solver = 0
        if ensemble := archive.fields[0].ensemble:  # A tile with its halo, standardised and padded.
            widest = max(max(field.shape, default=1) for field in archive.fields)
            tile = (
                ensemble.regression.tile_points
                + (2 * (ensemble.regression.radius or 0) + 1) * widest
            )
            self.per_solver = (
                64 * ensemble.members.count * min(tile, 4 * max(map(math.prod, shapes)))
            )
        self.per_thread = self.per_solver + int(_ALLOCATOR_SLACK * (working + decoding)) + 2_000_000

    def _additions(self, block: Block, touched: set[tuple[int, int, Shape]]) -> TileCost:
        cache = 0
        for number, (granule, flipped, size) in enumerate(self.cached[block.field]):
            shape = self.archive.fields[block.field].shape
            for index in _chunks_under(block, granule, flipped, shape):
                if (block.field, number, index) not in touched:
                    touched.add((block.field, number, index))
                    cache += size
        return TileCost(block.points * self.per_point[block.field], cache)

    def cost(self, start: int, stop: int) -> TileCost:
        touched: set[tuple[int, int, Shape]] = set()
        costs = [self._additions(block, touched) for block in self.blocks[start:stop]]
        return TileCost(sum(one.carries for one in costs), sum(one.cache for one in costs))

    def smallest_tile(self) -> int:
        if self.archive.is_one_state:
            return self.cost(0, len(self.blocks)).total
        return max(self._additions(block, set()).total for block in self.blocks)

    def tiles(self, room: int, most_blocks: int) -> list[int]:
        """Boundaries of the fewest runs of blocks that each fit in `room`."""
        if self.archive.is_one_state:
            return [0, len(self.blocks)]
        edges, used = [0], 0
        touched: set[tuple[int, int, Shape]] = set()
        for number, block in enumerate(self.blocks):
            used += self._additions(block, touched).total
            if number > edges[-1] and (used > room or number - edges[-1] >= most_blocks):
                edges.append(number)
                touched = set()
                used = self._additions(block, touched).total
        return [*edges, len(self.blocks)]


def _carried_bytes(archive: Archive, field: Field, lag: int | None) -> int:
    varying = "decay" in field.inputs or field.variance_form is not None
    sweeps = 1 + field.has_uncertainty
    arrays = sweeps * (1 if lag is None else (lag + 3) * (1 + varying))
    if field.ensemble:
        arrays = field.ensemble.carried + field.member_count
    surveyed = 7 * field.needs_rho + {None: 0, "mean": 2, "seasonal": 12}[archive.job.remove_bias]
    return 8 * max(arrays + 3 * varying + surveyed // 4, surveyed) + ("mask" in field.inputs)


def _working_bytes(field: Field) -> int:
    """For each value in a thread's hands: inputs raw and decoded, corrections, and results."""
    if field.ensemble:
        return (
            field.member_count * (32 + 3 * field.dtype.itemsize) + field.ensemble.carried * 24 + 64
        )
    inputs = sum(
        (8 + aligned.first_view.variable.dtype.itemsize) * min(aligned.file.shape[1], 2)
        for aligned in field.inputs.values()
    )
    return (
        inputs
        + 24
        + 2 * field.dtype.itemsize
        + 40 * field.has_uncertainty
        + 24 * ("decay" in field.inputs)
        + 48 * (field.variance_form is not None)
    )


def _chunk_bytes(aligned: AlignedSeries) -> int:
    return max(
        math.prod(view.variable.granule) * view.variable.dtype.itemsize
        for view in aligned.distinct_views
    )


def _cut_chunks(
    aligned: AlignedSeries, field: Field, block: Shape, edges: np.ndarray
) -> tuple[Shape, set[int], int] | None:
    """If items cut its chunks: its granule, and the bytes to keep for each one in space."""
    worst = None
    batch = int(np.diff(edges).max())
    records = aligned.record[edges[:-1], 0]
    for view in {
        (one.variable.granule, id(one.alignment)): one for one in aligned.distinct_views
    }.values():
        along, *granule = view.granule(len(block))
        flipped = view.alignment.flipped
        whole_in_space = all(
            size == whole
            or (part and size % part == 0 and (axis not in flipped or whole % part == 0))
            for axis, (size, part, whole) in enumerate(
                zip(block, granule, field.shape, strict=True)
            )
        )
        whole_in_time = along == 1 or (
            (aligned.members is not None or aligned.file.shape[1] == 1)
            and not (records[records > 0] % along).any()
        )
        stacked, summed = 1, aligned.file.shape[1]
        if aligned.members:
            stored = dict(zip(view.variable.dims, view.variable.granule, strict=True)).get(
                aligned.members.dim or "", 1
            )
            stacked, summed = (
                -(-aligned.members.span.stop // stored) - aligned.members.start // stored,
                1,
            )
        if whole_in_space and whole_in_time:
            continue
        layers = (
            1
            if aligned.is_static
            else math.ceil(batch * summed / along) + (batch > 1 and not whole_in_time)
        )
        size = stacked * layers * math.prod(view.variable.granule) * view.variable.dtype.itemsize
        if worst is None or size / math.prod(filter(None, granule)) > worst[2] / math.prod(
            filter(None, worst[0])
        ):
            worst = tuple(granule), flipped, size
    return worst


def _chunks_under(block: Block, granule: Shape, flipped: set[int], shape: Shape) -> Iterator[Shape]:
    ranges = []
    for axis, (part, step, whole) in enumerate(zip(block.box, granule, shape, strict=True)):
        start, stop = (
            (whole - part.stop, whole - part.start) if axis in flipped else (part.start, part.stop)
        )
        ranges.append(range(start // step, (stop - 1) // step + 1) if step else range(1))
    return itertools.product(*ranges)
