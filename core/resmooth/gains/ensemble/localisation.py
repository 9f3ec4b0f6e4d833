"""The half-width L from the members themselves.

At sample places and cycles, each member's analysis is predicted from its next forecast by a
regression on the other members. L is a multiple of the half-width that does that best.
"""

import math
from itertools import pairwise

import numpy as np

from resmooth.gains.ensemble.group import Group
from resmooth.gains.protocol import Array, Batch, Block, Schedule
from resmooth.gains.regression import NO_SPREAD, gaspari_cohn
from resmooth.gains.sphere import arc_km, chord
from resmooth.kernels.sideways import departures

_WIDTHS = 0.5 * np.sqrt(2) ** np.arange(14)
"""In grid spacings."""
_MULTIPLE = 2.5
"""Corrections are smoother than members' departures, and so are best regressed over more."""
_PLACES, _PAIRS, _LEVELS, _POINTS = 64, 3, 4, 500
_RIDGE, _WIDEST_KM = 0.05, 10_000


class Sample:
    """Which places, levels and cycles of a group are looked at."""

    def __init__(self, group: Group, schedule: Schedule, members: int) -> None:
        self.group, self.members = group, members
        linked = np.flatnonzero(schedule.linked)
        self.steps = sorted({int(linked[n]) for n in _evenly(_PAIRS, len(linked))})
        places = group.centres(group.least_estimate).places
        self.places = places[np.random.default_rng(0).permutation(len(places))[:_PLACES]]
        self.shape = (_PAIRS, len(self.places), 1 + len(_WIDTHS), members, members)

    def levels(self, number: int) -> list[int | None]:
        count = self.group.placed[number].levels
        return [None] if count == 1 else [*_evenly(_LEVELS, count)]

    def has(self, block: Block, steps: slice) -> bool:
        levels = self.levels(block.field)
        return any(steps.start - 1 <= step < steps.stop for step in self.steps) and any(
            plane.level in levels for plane in self.group.placed[block.field].planes(block)
        )

    def half_width(self, sums: Array) -> tuple[float, bool]:
        """In km, and whether the members showed one."""
        targets, grams, n = sums[:, :, 0], sums[:, :, 1:], self.members
        added = _RIDGE * np.einsum("...mm->...", grams)[..., None, None] / (n - 1)
        added = np.where(added > 0, added, 1)
        # Its columns over their diagonal give the misfits that leaving a member out would leave.
        inverse = np.linalg.inv(grams + added * np.eye(n)) - 1 / (n * added)
        misfits = inverse / np.einsum("...mm->...m", inverse)[..., None, :]
        errors = np.einsum("tplam,tplam->l", misfits, targets[:, :, None] @ misfits)
        best, octaves = int(errors.argmin()), 0.0
        if 0 < best < len(errors) - 1:
            before, least, after = errors[best - 1 : best + 2]
            octaves = 0.25 * (before - after) / max(before - 2 * least + after, 1e-300)
        found = _MULTIPLE * self.group.spacing * _WIDTHS[best] * 2**octaves
        is_shown = bool(errors[best] < np.einsum("tpmm->", targets))
        return float(f"{min(max(found, self.group.least_estimate), _WIDEST_KM):.2g}"), is_shown


class MemberSums:
    """One block's share of `Sample.shape`: the analyses' products, then G for each width."""

    def __init__(self, sample: Sample, block: Block) -> None:
        self.sample, self.block = sample, block
        self.placed, self.found = sample.group.placed[block.field], dict[tuple[int, ...], Array]()

    def add(self, batch: Batch) -> None:
        sample, levels = self.sample, self.sample.levels(self.block.field)
        planes = [one.place for one in self.placed.planes(self.block) if one.level in levels]
        around = self._around()
        for pair, step in enumerate(sample.steps):
            for when, members in (
                (step, batch.analysis_members),
                (step + 1, batch.forecast_members),
            ):
                if members is None or not batch.steps.start <= when < batch.steps.stop:
                    continue
                for index in planes:
                    values = members[when - batch.steps.start][:, *index].reshape(
                        sample.members, -1
                    )
                    apart, squares = departures(values, NO_SPREAD)
                    apart /= np.sqrt(np.where(squares > 0, squares, 1))
                    for (place, row), (points, taper) in around.items():
                        if (row == 0) == (when == step):
                            near, key = apart[:, points], (pair, place, row)
                            self.found[key] = self.found.get(key, 0) + (near * taper) @ near.T

    def _around(self) -> dict[tuple[int, int], tuple[Array, Array]]:
        """By place and row, the points that count and their taper. Wide rows take only some."""
        places, spacing = self.placed.places(self.block), self.sample.group.spacing
        # A hash of each position, so that the cut into blocks has no say in which are taken.
        draws = places @ (1e7 * np.sqrt([2, 3, 5])) % 1
        around = {}
        for row, width in enumerate([0.7, *_WIDTHS]):
            drawn = np.flatnonzero(draws < _POINTS / (math.pi * (2 * width) ** 2))
            likeness = self.sample.places @ places[drawn].T
            place, near = np.nonzero(likeness > 1 - chord(2 * width * spacing) ** 2 / 2)
            km = arc_km(np.sqrt((2 - 2 * likeness[place, near]).clip(0)))
            taper, edges = (
                gaspari_cohn(km / (width * spacing)),
                np.diff(place, prepend=-1, append=-1),
            )
            for start, stop in pairwise(np.flatnonzero(edges)):
                around[int(place[start]), row] = drawn[near[start:stop]], taper[start:stop]
        return around

    def sums(self) -> Array:
        sums = np.zeros(self.sample.shape if self.found else ())
        for key, values in self.found.items():
            sums[key] = values
        return sums


def _evenly(wanted: int, count: int) -> list[int]:
    return sorted({(2 * n + 1) * count // (2 * wanted) for n in range(wanted)}) if count else []
