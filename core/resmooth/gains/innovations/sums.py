"""What the innovations gain gathers from the grid and from observations, by period and cell."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from resmooth.gains.cells import Cells
from resmooth.gains.model_memory import MOMENTS, MemorySums
from resmooth.gains.protocol import Array, Batch, Block, Departures, Schedule

_GROSS = 6
"""Times the size that nine innovations in ten stay below: ten sds, were they Gaussian."""
_TO_JUDGE_A_LEVEL = 50


class Sums(NamedTuple):
    """Views of one flat array, so that all of them add up at once."""

    grid: Array
    """Values, I and I^2; by period and cell."""
    observed: Array
    """Likewise: observations, d h, (d h)^2, d^2, earlier h^2; d = y - H F and h = H A - H F."""
    moments: Array
    """`MemorySums`', by cell."""
    halves: Array
    """By cell: points, and the products 11, 12 and 22 of their mean increments in each half."""
    moving: Array
    """By cell: the products 11, 12 and 22 of the increments in place and moved back a cycle."""
    gross: Array
    flat: Array

    @classmethod
    def of(cls, periods: int, cells: Cells, flat: Array | None = None) -> "Sums":
        shapes = [(rows, periods, *cells.shape) for rows in (3, 5)]
        shapes += [(len(MOMENTS), *cells.shape), (4, *cells.shape), (3, *cells.shape), (1,)]
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        flat = np.zeros(ends[-1]) if flat is None else flat
        return cls._make([*map(np.reshape, np.split(flat, ends[:-1]), shapes), flat])


class GridSums:
    """One block's estimator. `held` is the share of its own increment that a stored state holds."""

    def __init__(
        self, cells: Cells, block: Block, period: Array, schedule: Schedule, held: float
    ) -> None:
        self.cells, self.block, self.period, self.held = cells, block, period, held
        self.schedule, self.memory = schedule, MemorySums(cells, block)
        self.grid = np.zeros((3, period[-1] + 1, *self.memory.products.shape[1:]))
        self.halves = np.zeros((2, 2, *block.shape), np.float32)
        self.later = np.full(block.shape, np.nan, np.float32)
        self.moving = np.zeros((3, *self.grid.shape[2:]))
        self.in_place = self.moved = np.zeros(())

    def add(self, batch: Batch) -> None:
        analysis, increments = np.array(batch.analysis, float), batch.increments.astype(float)
        steps = np.arange(batch.steps.start, batch.steps.stop)
        for row in np.flatnonzero(~self.schedule.is_output[steps])[::-1]:
            analysis[row] = analysis[row + 1] if row + 1 < len(steps) else self.later
        stored = analysis.astype(np.float32)
        # Land may be stored as a constant, where no increment is not a sign of no observations.
        following = np.concatenate([stored[1:], self.later[None]])
        is_still = (increments == 0) & ((stored == following) | np.isnan(following))
        self.later = stored[0].copy()
        np.copyto(increments, np.nan, where=is_still | np.isnan(analysis))
        if not batch.is_cycle.all():
            steps, analysis, increments = (
                one[batch.is_cycle] for one in (steps, analysis, increments)
            )
        if not len(steps):
            return
        analysis += (1 - self.held) * increments
        linked = self.schedule.linked_cycles[steps]
        self.memory.add(replace(batch, analysis=analysis, increments=increments, linked=linked))

        valid = ~np.isnan(increments)
        np.copyto(increments, 0, where=~valid)
        if self.moved is not self.in_place:
            old, new = self.in_place * ~np.isnan(self.moved), np.nan_to_num(self.moved)
            self.moving += [
                self.cells.total(one, self.block) for one in (old**2, old * new, new**2)
            ]
        elif self.in_place.ndim:
            self.moving += self.cells.total(self.in_place**2, self.block)
        self.in_place = self.moved = increments[0].astype(np.float32)
        for period in np.unique(self.period[steps]):
            rows = slice(*np.searchsorted(self.period[steps], [period, period + 1]))
            sums = [one[rows].sum(axis=0) for one in (valid, increments, increments**2)]
            self.grid[:, period] += [self.cells.total(one, self.block) for one in sums]
            self.halves[int(2 * period > self.period[-1])] += sums[:2]

    def follow(self, move: Callable[[Array], Array]) -> None:
        self.memory.follow(move)
        self.moved = move(self.moved) if self.moved.ndim else self.moved

    def sums(self) -> Array:
        sums, under = Sums.of(self.period[-1] + 1, self.cells), self.cells.under(self.block)
        sums.grid[:, :, *under], sums.moments[:] = self.grid, self.memory.sums_by_cell()
        sums.moving[:, *under] = self.moving
        both = np.asarray((self.halves[:, 0] > 0).all(axis=0))
        early, late = both * self.halves[:, 1].astype(float) / np.maximum(self.halves[:, 0], 1)
        for row, values in zip(sums.halves, (both, early**2, early * late, late**2), strict=True):
            row[under] = self.cells.total(values, self.block)
        return sums.flat


def observed_sums(departures: Departures, cells: Cells, period: Array) -> Array:
    sums, places = Sums.of(period[-1] + 1, cells), cells.around(departures.fractions)
    sound = ~_is_gross(departures.innovations, departures.increments, places[0])
    sums.gross[0] = len(sound) - sound.sum()
    where = np.ravel_multi_index((period[departures.steps], *places), sums.observed.shape[1:])[
        sound
    ]
    d, h = departures.innovations[sound], departures.increments[sound]
    every = None, d * h, (d * h) ** 2, d * d, departures.earlier[sound] ** 2
    for row, terms in zip(sums.observed, every, strict=True):
        row.flat = np.bincount(where, terms, row.size)
    return sums.flat


def _is_gross(innovations: Array, increments: Array, levels: Array) -> Array:
    """Far from the others of its level, or where those are few from all, and yet not followed.

    One that the filter did follow is in I^2, and so must be in Pf.
    """

    def among(d: Array, h: Array) -> Array:
        apart = np.abs(d - np.median(d))
        far = apart > _GROSS * np.quantile(apart, 0.9, method="higher" if len(d) < 10 else "lower")
        usual_weight = (d * h)[~far].sum() / max((d * d)[~far].sum(), np.finfo(float).tiny)
        return far & ~(d * h > 0.5 * abs(usual_weight) * d * d)

    gross = among(innovations, increments)
    for level in np.flatnonzero(np.bincount(levels) >= _TO_JUDGE_A_LEVEL):
        own = levels == level
        gross[own] = among(innovations[own], increments[own])
    return gross
