"""Positions along every axis but the vertical one."""

import zlib
from typing import Any

import numpy as np

from resmooth.archive.archive import Field
from resmooth.archive.conventions import units
from resmooth.archive.grids.grid import Axis, Grid
from resmooth.errors import InputError
from resmooth.observations.batch import Batch, Coordinate
from resmooth.observations.placing.line import along, around
from resmooth.observations.placing.mesh import Mesh


def numbers_of(axis: Axis) -> np.ndarray | None:
    return (
        None if axis.values is None or axis.values.dtype.kind == "O" else axis.values.astype(float)
    )


def unplaceable(label: str, batch: Batch, axis: Axis) -> InputError:
    wanted = "positions from 0" if numbers_of(axis) is None else "its coordinates"
    return InputError(
        label,
        f"nothing places the observations of '{batch.quantity.name}' along '{axis.dim}'",
        f"Add a column named {axis.dim}, with {wanted}",
    )


class Horizontal:
    def __init__(self, field: Field, grid: Grid, meshes: dict[Any, Mesh]) -> None:
        """`meshes` is shared, since most fields lie on the same one."""
        self.grid, self.meshes = grid, meshes
        self.mesh: Mesh | None = None
        self.curved: list[int] = []
        self.degrees: dict[int, tuple[str, np.ndarray]] = {}
        self.is_closed = [grid.wraps_round(number) for number in range(len(grid.axes))]
        self.is_turned = False
        if grid.positions:
            spans = [{n for n, size in enumerate(one.shape) if size > 1} for one in grid.positions]
            if spans[0] & spans[1]:
                self.curved = sorted(spans[0] | spans[1])
                slopes = np.abs(np.diff(grid.positions[0], axis=self.curved[-1]))
                self.is_turned = len(self.curved) > 1 and bool((slopes > 1e-4).any())
                return
            for role, span, values in zip("yx", spans, grid.positions, strict=True):
                if len(span) == 1:
                    self.degrees[min(span)] = role, values.ravel().astype(float)
        variables = field.analysis.first_entry.variables
        for number, axis in enumerate(grid.axes):
            named = variables[axis.dim].text("standard_name") if axis.dim in variables else ""
            is_rotated = named.startswith("grid_") or axis.dim.lower() in ("rlat", "rlon")
            in_degrees = not is_rotated and axis.units.lower()[:3] in ("", "deg")
            if axis.role in ("x", "y") and in_degrees and (known := numbers_of(axis)) is not None:
                self.degrees.setdefault(number, (axis.role, known))

    def place(self, batch: Batch, label: str) -> tuple[np.ndarray, np.ndarray]:
        """A column for each axis, NaN outside the grid; and which rows have no position."""
        grid, size = self.grid, len(batch.values)
        found, missing = np.zeros((size, len(grid.axes))), np.zeros(size, bool)
        # Beyond these it is a fill value, which would otherwise wrap round to some real place.
        given = {
            role: np.where(np.abs(values) <= limit, values, np.nan)
            for role, values, limit in (("y", batch.latitude, 90), ("x", batch.longitude, 720))
            if values is not None
        }
        if curved := self.curved if len(given) == 2 else []:
            missing |= np.isnan(given["y"] + given["x"])
            found[:, curved] = self._mesh().place(given["y"], given["x"])
        for number, axis in enumerate(grid.axes):
            if number in curved or axis.size == 1 or number == grid.level_axis:
                continue
            role, known = self.degrees.get(number, ("", None))
            own = batch.along.get(axis.dim)
            is_geographic = axis.dim.lower().startswith(("lat", "lon"))
            if known is not None and role in given and (own is None or is_geographic):
                wanted, is_longitude = given[role], role == "x"
            elif own is not None:
                wanted, known = _in_units_of(axis, own, label), numbers_of(axis)
                is_longitude = axis.role == "x" and axis.units.startswith("deg")
            else:
                wanted, known, is_longitude = self._indices(batch, axis, label), None, False
            missing |= np.isnan(wanted)
            if known is None:
                known = np.arange(axis.size, dtype=float)
            if is_longitude:
                found[:, number] = around(wanted, known, 360, self.is_closed[number])
            elif batch.on_ring is not None and own is None:
                found[:, number] = wanted
            else:
                found[:, number] = along(wanted, known)
        return found, missing

    def _indices(self, batch: Batch, axis: Axis, label: str) -> np.ndarray:
        if batch.on_ring is not None and sum(size > 1 for size in self.grid.shape) == 1:
            known = numbers_of(axis)
            if known is None or known.max() >= 1:
                known = np.arange(axis.size) / axis.size
            return around(batch.on_ring, known, 1, is_closed=True)
        for key in (axis.dim, axis.role):
            if key in batch.indices:
                return batch.indices[key]
        raise unplaceable(label, batch, axis)

    def _mesh(self) -> Mesh:
        if self.mesh is None:
            assert self.grid.positions
            shape = tuple(self.grid.shape[number] for number in self.curved)
            pair = [one.reshape(shape) for one in np.broadcast_arrays(*self.grid.positions)]
            key = shape, *(zlib.crc32(one.tobytes()) for one in pair)
            if key not in self.meshes:
                self.meshes[key] = Mesh(*pair)
            self.mesh = self.meshes[key]
        return self.mesh


def _in_units_of(axis: Axis, column: Coordinate, label: str) -> np.ndarray:
    if axis.units.startswith("deg"):
        return column.values
    try:
        return column.values * units.conversion(column.units, axis.units, "difference")[0]
    except ValueError as error:
        raise InputError(
            label,
            f"'{column.name}' is in '{column.units}' and the analysis's in '{axis.units}': {error}",
            "Correct the units that it states",
        ) from None
