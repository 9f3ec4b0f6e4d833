"""A variable's horizontal planes, and what lies beyond their edges: a seam, a pole or a fold."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from resmooth import kernels
from resmooth.gains.protocol import Array, Geometry, StateVariable
from resmooth.gains.sphere import unit_vectors

_SHORTEST_SIDE = 8
_SAME_PLACE = 0.3
"""In cells."""


@dataclass(frozen=True, eq=False)
class Beyond:
    """What lies past an end row: the rows from `first` inwards, with their columns rearranged."""

    first: int
    columns: Array


@dataclass(frozen=True, eq=False)
class Surface:
    axes: tuple[int, ...] = ()
    """The variable's y and x, or its x alone."""
    periodic: bool = False
    repeated: int = 0
    """Columns that are stored twice."""
    ends: tuple[Beyond | None, Beyond | None] = (None, None)
    """Before the first row, and after the last."""

    @classmethod
    def of(cls, variable: StateVariable, grid: Geometry) -> Self | None:
        """None if it has no room to move in, or is a direction."""
        axes = tuple(one for one in grid.horizontal_axes() if variable.shape[one] >= _SHORTEST_SIDE)
        if not axes or variable.wrap or grid.is_unstructured:
            return None
        if not (periodic := grid.wraps_round(axes[-1])) or grid.positions is None:
            return cls(axes, periodic)
        flat = cls(axes)
        placed = (flat.planes(one)[0] for one in np.broadcast_arrays(*grid.positions))
        places = unit_vectors(*placed)
        cell = _apart(places[:, 1], places[:, 2])
        twice = (k for k in range(1, 5) if _apart(places[:, 0], places[:, -k]) < _SAME_PLACE * cell)
        repeated = next(twice, 0)
        places = places[:, repeated // 2 :][:, : places.shape[1] - repeated]
        return cls(axes, True, repeated, (_beyond(places), _beyond(places[::-1])))

    def _last(self) -> tuple[int, ...]:
        return (-2, -1)[-len(self.axes) :]

    def planes(self, values: Array) -> Array:
        """As plane, row and column, with each column once."""
        values = np.moveaxis(values, self.axes, self._last())
        rows, columns = (1, *values.shape[-len(self.axes) :])[-2:]
        first = self.repeated // 2
        return values.reshape(-1, rows, columns)[..., first : first + columns - self.repeated]

    def restored(self, planes: Array, shape: tuple[int, ...]) -> Array:
        if self.repeated:
            columns = np.arange(shape[self.axes[-1]]) - self.repeated // 2
            planes = planes.take(columns, -1, mode="wrap")
        others = [size for axis, size in enumerate(shape) if axis not in self.axes]
        values = planes.reshape(*others, *(shape[axis] for axis in self.axes))
        return np.moveaxis(values, self._last(), self.axes)

    def signs(self, anomalies: Array) -> Array:
        """By end and plane: 1, or -1 for a vector's component, as the rows on both sides show.

        NaN closes an end whose sides are unlike.
        """
        signs = np.full((2, len(anomalies)), np.nan, np.float32)
        for sign, end, rows in zip(signs, self.ends, (anomalies, anomalies[:, ::-1]), strict=True):
            if end:
                ours, theirs = rows[:, 0], rows[:, end.first, end.columns]
                alike, power = (np.nansum(one, 1) for one in (ours * theirs, abs(ours * theirs)))
                sign[:] = np.where(abs(alike) > 0.5 * power, np.sign(alike), np.nan)
        return signs

    def padded(self, planes: Array, halo: int, signs: Array) -> Array:
        count, rows, columns = planes.shape
        out = np.full((count, rows + 2 * halo, columns + 2 * halo), np.nan, planes.dtype)
        inside = out[..., halo:-halo]
        inside[:, slice(None) if rows == 1 else slice(halo, -halo)] = planes
        for end, sign, way in zip(self.ends, signs, (1, -1), strict=True):
            if end:
                others = planes[:, ::way][:, end.first : end.first + halo, end.columns]
                outside = inside[:, ::way][:, halo - 1 :: -1]
                outside[:, : others.shape[1]] = others * sign[:, None, None]
        if self.periodic:
            sides = np.r_[-halo:0, columns : columns + halo]
            out[..., sides + halo] = inside[..., sides % columns]
        return out

    def moved(self, planes: Array, shifts: Array, signs: Array, is_cubic: bool = True) -> Array:
        halo = math.ceil(max(shifts.max(), -shifts.min())) + 3
        return kernels.warp(self.padded(planes, halo, signs), shifts, is_cubic)


def _apart(ours: Array, theirs: Array) -> float:
    """The usual distance between matching places."""
    distances = np.linalg.norm(ours - theirs, axis=-1)
    return float(np.median(np.nan_to_num(distances, nan=np.inf)))


def _beyond(places: Array) -> Beyond | None:
    """The stored row, turned by half or mirrored, that lies where one before the first would."""
    if len(places) < _SHORTEST_SIDE:
        return None
    expected, count = 2 * places[0] - places[1], places.shape[1]
    columns = np.arange(count)
    orders = [columns + count // 2, *(pivot - columns for pivot in range(-3, 3))]
    options = [Beyond(first, order % count) for first in range(4) for order in orders]
    best = min(options, key=lambda one: _apart(expected, places[one.first, one.columns]))
    miss = _apart(expected, places[best.first, best.columns])
    return best if miss < _SAME_PLACE * _apart(places[0], places[1]) else None
