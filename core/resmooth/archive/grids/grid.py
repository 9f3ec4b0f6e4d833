"""Reads the grid that a field lies on."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from resmooth.archive.conventions import coordinates
from resmooth.archive.conventions.decoding import Decoder, as_strings
from resmooth.archive.finding.catalogue import Entry
from resmooth.archive.formats.container import Container, Shape, Variable
from resmooth.errors import InputError, listing
from resmooth.gains.sphere import on_sphere

_COMPARED_PER_AXIS = 256


@dataclass(frozen=True, eq=False)
class Axis:
    dim: str
    size: int
    role: str | None
    values: np.ndarray | None = None
    units: str = ""
    is_ring: bool = False

    @property
    def top(self) -> int:
        """The level nearest the surface of the sea or the ground; 0 for other axes."""
        if self.role != "z" or self.values is None or self.values.dtype.kind != "f":
            return 0
        is_pressure = self.units.lower() in ("pa", "hpa", "mb", "mbar", "millibars")
        return int(
            np.nan_to_num(self.values).argmax() if is_pressure else np.abs(self.values).argmin()
        )

    def label(self, index: int) -> str:
        if self.values is None:
            return f"{self.dim} {index}"
        value = self.values[index]
        units = "" if self.units.startswith("deg") else self.units
        return f"{self.dim} {value if isinstance(value, str) else f'{value:.5g}'} {units}".strip()


@dataclass(frozen=True, eq=False)
class Grid:
    axes: tuple[Axis, ...]
    positions: tuple[np.ndarray, np.ndarray] | None = None
    """Latitude and longitude, with a dimension (perhaps of length 1) for each axis."""
    attached: bool = True
    """False where the positions are the file's, and may be those of a staggered neighbour."""

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(axis.dim for axis in self.axes)

    @property
    def shape(self) -> Shape:
        return tuple(axis.size for axis in self.axes)

    @property
    def level_axis(self) -> int | None:
        return next((number for number, axis in enumerate(self.axes) if axis.role == "z"), None)

    @property
    def is_unstructured(self) -> bool:
        """Whether latitude and longitude both run along one and the same axis."""
        shapes = {one.shape for one in self.positions or ()}
        return len(shapes) == 1 and sum(size > 1 for size in shapes.pop()) == 1

    def horizontal_axes(self) -> list[int]:
        """Up to two, with y before x. If nothing says which, the last that are not z."""
        long = [number for number, axis in enumerate(self.axes) if axis.size > 1]
        known = [number for role in "yx" for number in long if self.axes[number].role == role]
        return known[-2:] or [number for number in long if self.axes[number].role != "z"][-2:]

    def wraps_round(self, number: int) -> bool:
        """Whether an axis's ends are neighbours, as on a global grid, repeated columns or not."""
        axis = self.axes[number]
        if axis.is_ring or axis.size < 8:
            return axis.is_ring
        if self.positions:
            ends = (
                np.take(
                    np.broadcast_to(one, np.broadcast_shapes(*(p.shape for p in self.positions))),
                    [0, 1, -1],
                    number,
                    mode="wrap",
                )
                for one in self.positions
            )
            first, second, last = np.moveaxis(on_sphere(*ends), number + 1, 0)
            cell, seam = (np.linalg.norm(first - other, axis=0) for other in (second, last))
            return bool((seam < 2.5 * cell).sum() > 0.5 * (cell > 0).sum())
        if axis.role != "x" or axis.values is None or not axis.units.startswith("deg"):
            return False
        step = abs(axis.values[1] - axis.values[0])
        return bool(abs(axis.size * step - 360) < 2.5 * step)

    def describe(self) -> str:
        return f"({', '.join(f'{axis.dim}: {axis.size}' for axis in self.axes)})"


def read_values(container: Container, variable: Variable) -> np.ndarray:
    raw = container.read(variable)
    if coordinates.is_text(variable):
        return as_strings(raw)
    return Decoder.for_time(variable).decode(np.atleast_1d(raw), owned=True)[0]


def read_grid(
    entry: Entry,
    field: Variable,
    time_dim: str | None,
    fixed: dict[str, int],
    records: np.ndarray,
    name_cycle: Callable[[int], str],
) -> Grid:
    """The grid at the first of `records`. Refused if it differs at a later one."""
    with entry.opened() as container:
        axes = []
        for dim, size in zip(field.dims, field.shape, strict=True):
            if dim == time_dim or dim in fixed:
                continue
            role, coordinate = (
                coordinates.axis_of(dim, entry.variables),
                coordinates.coordinate_of(dim, entry.variables),
            )
            if coordinate is None:
                axes.append(Axis(dim, size, role))
            else:
                axes.append(
                    Axis(
                        dim,
                        size,
                        role,
                        read_values(container, coordinate),
                        coordinate.text("units"),
                        _is_ring(dim, entry),
                    )
                )
        pair = coordinates.latitude_and_longitude(field, entry.variables)
        stored = [read_values(container, one) for one in pair]
    if not pair:
        return Grid(tuple(axes))

    def positions_at(record: int) -> tuple[np.ndarray, np.ndarray]:
        at = fixed | ({time_dim: record} if time_dim else {})
        placed = []
        for one, values in zip(pair, stored, strict=True):
            values = values[tuple(at.get(dim, slice(None)) for dim in one.dims)]
            left = [dim for dim in one.dims if dim not in at]
            values = np.transpose(
                values, [left.index(axis.dim) for axis in axes if axis.dim in left]
            )
            placed.append(values.reshape([axis.size if axis.dim in left else 1 for axis in axes]))
        return placed[0], placed[1]

    first = positions_at(records[0])
    for record in records[1:] if any(time_dim in one.dims for one in pair) else ():
        if (cells := displacement(first, positions_at(record))) > SAME_PLACE:
            raise InputError(
                entry.label,
                f"the grid of '{field.name}' moves: by cycle {name_cycle(record)}, "
                f"{listing(one.name for one in pair)} have shifted by {cells:.2g} cells",
                "Smoothing pairs points by index, so put the fields on a fixed grid first, or use "
                "--start and --end for a period in which the grid stands still",
            )
    named = {*coordinates.referred_to(field, ["coordinates"]), *field.dims}
    return Grid(tuple(axes), first, all(one.name in named for one in pair))


def _is_ring(dim: str, entry: Entry) -> bool:
    """As DART describes the locations of Lorenz-96 and its kin."""
    along = (one for one in entry.variables.values() if one.dims == (dim,))
    return any("unit circle" in one.text("long_name") for one in along)


SAME_PLACE = 0.1
"""The part of a cell by which rounding may move a point."""


def displacement(ours: tuple[np.ndarray, ...], theirs: tuple[np.ndarray, ...]) -> float:
    """The largest distance between matching points, in cells, on a sample of a large grid."""
    full = np.broadcast_arrays(*ours, *theirs)
    strides = [-(-size // _COMPARED_PER_AXIS) for size in full[0].shape]
    sample = [values[tuple(slice(None, None, stride) for stride in strides)] for values in full]
    here, there = on_sphere(*sample[:2]), on_sphere(*sample[2:])
    cell = np.full(here.shape[1:], np.radians(3e-4))  # Above float32's rounding of a longitude.
    for axis, stride in enumerate(strides):
        if cell.shape[axis] > 1:
            steps = np.linalg.norm(np.diff(here, axis=axis + 1), axis=0) / stride
            before, after = (np.take(steps, [end], axis) for end in (0, -1))
            cell = np.fmax(
                cell,
                np.fmin(
                    np.concatenate([before, steps], axis), np.concatenate([steps, after], axis)
                ),
            )
            cell = np.fmax(cell, np.nanmedian(steps) if np.isfinite(steps).any() else 0)
    return float(np.fmax.reduce(np.linalg.norm(here - there, axis=0) / cell, None, initial=0))
