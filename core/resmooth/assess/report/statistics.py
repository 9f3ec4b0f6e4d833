"""Compares a written output with the archive that it was made from, in one pass."""

import math
import threading
from collections import Counter

import numpy as np

from resmooth.archive.archive import Field
from resmooth.archive.grids.grid import Grid
from resmooth.assess.misfit import Scorer
from resmooth.engine.sweep.block_reader import BlockReader
from resmooth.gains.protocol import Batch
from resmooth.kernels.portable import turned

SUMS = (
    "count",
    "analysis",
    "correction",
    "correction2",
    "increment",
    "increment2",
    "jump2",
    "pairs",
    "filter_variance",
    "smoothed_variance",
    "with_sd",
    "gamma",
    "shift_y",
    "shift_x",
    "shift2",
)
"""Kept for each cycle, each level and each point of the map. A 2 marks a square."""
BIASED_FROM_Z = 3
_MAP_SIDE = 500


class Sums(dict[str, np.ndarray]):
    @classmethod
    def zeros(cls, shape: tuple[int, ...]) -> "Sums":
        return cls({key: np.zeros(shape) for key in SUMS})

    def mean(self, key: str, over: str = "count") -> np.ndarray:
        return self[key] / np.where(self[over] > 0, self[over], np.nan)

    def rms(self, key: str, over: str = "count") -> np.ndarray:
        return np.sqrt(self.mean(key, over))

    def z(self) -> np.ndarray:
        """The mean increment in standard errors."""
        mean = self.mean("increment")
        with np.errstate(divide="ignore", invalid="ignore"):
            return mean / np.sqrt(
                np.maximum(self.mean("increment2") - mean**2, 0) / (self["count"] - 1)
            )

    def total(self) -> "Sums":
        return Sums({key: np.asarray(values.sum()) for key, values in self.items()})


class FieldStatistics:
    def __init__(self, field: Field, grid: Grid, steps: int) -> None:
        self.field, self.grid, self.lock = field, grid, threading.Lock()
        self.map_axes = grid.horizontal_axes()
        self.stride = {axis: math.ceil(field.shape[axis] / _MAP_SIDE) for axis in self.map_axes}
        self.map_at = {n: axis.top for n, axis in enumerate(grid.axes) if n not in self.map_axes}
        self.by_step = Sums.zeros((steps,))
        self.by_level = Sums.zeros(
            (1 if field.level_axis is None else field.shape[field.level_axis],)
        )
        self.map = Sums.zeros(
            tuple(math.ceil(field.shape[n] / self.stride[n]) for n in sorted(self.map_axes))
        )
        self.counts: Counter[str] = Counter()
        self.sample: tuple[float, tuple[int, ...], np.ndarray] | None = None
        """Its distance from the map's centre, its index, and its analysis and smoothed series."""


class BlockStatistics:
    def __init__(self, source: BlockReader, whole: FieldStatistics, scorer: Scorer | None) -> None:
        self.source, self.whole, self.block = source, whole, source.block
        self.by_point, self.counts = Sums.zeros(self.block.shape), Counter[str]()
        self.scored = scorer.for_block(source) if scorer else None
        self.displacements = source.archive.gain.displacements(self.block)
        self.next_change = np.full((1, *self.block.shape), np.nan)
        self.on_map = all(
            self.block.box[n].start <= at < self.block.box[n].stop for n, at in whole.map_at.items()
        )
        self.sample: tuple[float, tuple[int, ...], np.ndarray] | None = None

    def visit(self, batch: Batch) -> None:
        steps = batch.steps
        assert batch.analysis is not None
        analysis, increments = batch.analysis.astype(float), batch.increments.astype(float)
        smoothed = self.source.masked("smoothed", steps).array.astype(float)
        if wrap := self.source.field.wrap:
            smoothed = analysis + turned(smoothed - analysis, *wrap)
        correction = smoothed - analysis
        valid = ~np.isnan(correction)
        # What is added at t+1 beyond the forecast from t, if the correction at t simply persists.
        arriving = np.concatenate([(increments + correction)[1:], self.next_change])
        self.next_change = (increments + correction)[:1]
        jump = arriving - correction
        terms = {
            "count": valid,
            "analysis": analysis,
            "correction": correction,
            "correction2": correction**2,
        }
        terms |= {
            "increment": increments,
            "increment2": increments**2,
            "jump2": jump**2,
            "pairs": ~np.isnan(jump),
        }
        self.counts["values"] += int(valid.sum())
        self.counts["missing analysis"] += int(
            np.isnan(analysis[self.source.timeline.is_output[steps]]).sum()
        )
        for bound in self.source.field.bounds or ():
            if bound is not None:
                self.counts["at a bound"] += int(
                    (smoothed == self.source.field.dtype.type(bound)).sum()
                )
        terms |= self._uncertainty(batch, valid)
        if (decay := self.source.archive.gain.decay_field(batch)) is not None:
            terms["gamma"] = decay
        if self.displacements:
            y, x = self.displacements(self.source.link(batch))
            terms |= {"shift_y": y, "shift_x": x, "shift2": y * y + x * x}
        for key, values in terms.items():
            values = np.where(valid & ~np.isnan(values), values, 0.0)
            self.by_point[key] += values.sum(axis=0)
            with self.whole.lock:
                self.whole.by_step[key][steps] += values.reshape(len(values), -1).sum(axis=1)
        self._follow_a_point(steps, analysis, smoothed, valid)
        if self.scored and self.scored.size:
            before, after, change = map(
                self.scored.select, (analysis + 0 * smoothed, smoothed, increments)
            )
            self.scored.add(steps, before, change, [before, after])

    def _uncertainty(self, batch: Batch, valid: np.ndarray) -> dict[str, np.ndarray]:
        members = batch.analysis_members
        before = batch.analysis_variance if members is None else members.var(axis=1, ddof=1)
        if before is None or "smoothed_sd" not in self.source.field.inputs:
            return {}
        after = self.source.masked("smoothed_sd", batch.steps).array.astype(float) ** 2
        expected = valid & ~np.isnan(before)
        self.counts["negative variance"] += int((expected & np.isnan(after)).sum())
        if (floor := self.source.field.variance_floor) is not None:
            self.counts["at the variance floor"] += int(
                (expected & (after <= floor * (1 + 1e-6))).sum()
            )
        both = expected & ~np.isnan(after)
        return {
            "filter_variance": before * both,
            "smoothed_variance": after * both,
            "with_sd": both,
        }

    def _follow_a_point(
        self, steps: slice, analysis: np.ndarray, smoothed: np.ndarray, valid: np.ndarray
    ) -> None:
        """The point of the map that is nearest its centre, among those with a last value."""
        whole, starts = self.whole, [part.start for part in self.block.box]
        if self.on_map and steps.stop == len(self.source.timeline.ticks):
            points = np.argwhere(valid[self.source.timeline.is_output[steps]][-1]) + starts
            for axis, at in whole.map_at.items():
                points = points[points[:, axis] == at]
            if len(points):
                distances = np.abs(points - np.array(whole.field.shape) / 2).sum(axis=1)
                index = tuple(points[distances.argmin()].astype(int).tolist())
                self.sample = float(distances.min()), index, np.full((2, steps.stop), np.nan)
        if self.sample:
            within = (
                slice(None),
                *(at - start for at, start in zip(self.sample[1], starts, strict=True)),
            )
            self.sample[2][:, steps] = analysis[within], smoothed[within]

    def finish(self) -> None:
        whole, box, level = self.whole, self.block.box, self.whole.field.level_axis
        z = self.by_point.z()
        self.counts["points"] += int((self.by_point["count"] > 1).sum())
        self.counts["biased points"] += int(
            ((np.abs(z) > BIASED_FROM_Z) & (self.by_point["count"] > 1)).sum()
        )
        whole.counts.update(self.counts)
        others = tuple(axis for axis in range(len(box)) if axis != level)
        taken, placed = self._part_of_the_map()
        for key, values in self.by_point.items():
            whole.by_level[key][slice(None) if level is None else box[level]] += values.sum(
                axis=others
            )
            if self.on_map:
                whole.map[key][placed] = values[taken]
        if self.sample and (whole.sample is None or self.sample[:2] < whole.sample[:2]):
            whole.sample = self.sample
        if self.scored:
            self.scored.finish()

    def _part_of_the_map(self) -> tuple[tuple[int | slice, ...], tuple[slice, ...]]:
        taken: list[int | slice] = []
        placed = []
        for axis, part in enumerate(self.block.box):
            if axis in self.whole.map_at:
                taken.append(self.whole.map_at[axis] - part.start)
            else:
                stride = self.whole.stride[axis]
                taken.append(slice(-part.start % stride, None, stride))
                placed.append(slice(math.ceil(part.start / stride), math.ceil(part.stop / stride)))
        return tuple(taken), tuple(placed)
