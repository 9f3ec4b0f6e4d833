"""Variables that are regressed on each other: their points, centres and vertical bands."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from resmooth.gains.ensemble.centres import Centres, Stencil, spacing_km
from resmooth.gains.protocol import Array, Block, Geometry, StateVariable
from resmooth.gains.regression import gaspari_cohn
from resmooth.gains.sphere import unit_vectors

_MOST_CENTRES = 12_000
"""Unless a localisation that is given asks for more."""


class Plane(NamedTuple):
    place: tuple[int | slice, ...]
    """Its index in the block."""
    level: int | None


@dataclass(frozen=True, eq=False)
class Placed:
    """One variable's points. Positions vary along `axes`, and are the same for each plane."""

    axes: tuple[int, ...]
    level_axis: int | None
    levels: int
    positions: tuple[Array, Array] | None

    @classmethod
    def of(cls, variable: StateVariable, grid: Geometry, is_local: bool) -> "Placed":
        level, shape = variable.level_axis, variable.shape
        positions = grid.positions if is_local else None
        sizes = np.broadcast_shapes(*(one.shape for one in positions)) if positions else shape
        axes = tuple(axis for axis, size in enumerate(sizes) if size > 1 and axis != level)
        if positions:
            first = tuple(slice(None) if axis in axes else 0 for axis in range(len(shape)))
            positions = np.asarray(positions[0][first]), np.asarray(positions[1][first])
        levels = 1 if level is None else shape[level]
        return cls(axes, level if levels > 1 else None, levels, positions)

    def places(self, block: Block | None = None) -> Array:
        assert self.positions
        own = (
            one[self.box(block) if block else ...] for one in np.broadcast_arrays(*self.positions)
        )
        return unit_vectors(*own).reshape(-1, 3)

    def box(self, block: Block) -> tuple[slice, ...]:
        return tuple(block.box[axis] for axis in self.axes)

    def planes(self, block: Block) -> Iterator[Plane]:
        counts = [1 if axis in self.axes else size for axis, size in enumerate(block.shape)]
        for at in np.ndindex(*counts):
            index = tuple(slice(None) if n in self.axes else one for n, one in enumerate(at))
            axis = self.level_axis
            yield Plane(index, None if axis is None else block.box[axis].start + at[axis])


class Group:
    """`half_height` is the vertical taper's half-width in levels, and infinite for none."""

    def __init__(self, placed: dict[int, Placed], half_height: float | None) -> None:
        self.placed = placed
        self.levels = max(one.levels for one in placed.values())
        self.half_height = half_height or max(1.5, self.levels / 5)
        self.bands = min(math.ceil((self.levels - 1) / self.half_height) + 1, self.levels)
        # Levels of another count cannot be matched by number, so they see the whole column.
        self.has_column = self.bands > 1 and not all(map(self.is_banded, placed))
        self.spacing = self.closest = self.least_estimate = 0.0
        self._centres: dict[float, Centres] = {}
        if grids := [one.places() for one in placed.values() if one.positions]:
            spacings = list(map(spacing_km, grids))
            self.spacing = max(spacings)
            area = max(len(one) * side**2 for one, side in zip(grids, spacings, strict=True))
            # A small grid can afford a centre for each point.
            self.closest = self.spacing * np.clip(math.sqrt(max(map(len, grids)) / 4000), 1, 2.5)
            least = max(self.closest, 2 * math.sqrt(area / _MOST_CENTRES))
            self.least_estimate = float(f"{least:.2g}")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_centres": {}}

    def is_banded(self, number: int) -> bool:
        """Interfaces, of which there is one more, go with the levels that they lie between."""
        own = self.placed[number].levels
        return self.bands > 1 and own > 1 and self.levels - own <= 1

    def band(self, number: int, level: int | None) -> float:
        if level is None or not self.is_banded(number):
            return self.bands if self.has_column else 0
        return level * (self.bands - 1) / (self.placed[number].levels - 1)

    @cached_property
    def vertical_taper(self) -> Array:
        taper = np.ones((self.bands + self.has_column,) * 2)
        at = np.linspace(0, self.levels - 1, self.bands)
        taper[: self.bands, : self.bands] = gaspari_cohn(abs(at[:, None] - at) / self.half_height)
        return taper

    def apart(self, half_width: float) -> float:
        return max(half_width / 2, self.closest)

    def centres(self, half_width: float) -> Centres:
        if half_width not in self._centres:
            grids = {number: one.positions for number, one in self.placed.items()}
            self._centres[half_width] = Centres(grids, self.apart(half_width), half_width)
        return self._centres[half_width]

    def stencil(self, half_width: float, block: Block) -> Stencil:
        placed = self.placed[block.field]
        shape = [block.shape[axis] for axis in placed.axes]
        return self.centres(half_width).stencil(block.field, placed.box(block), math.prod(shape))
