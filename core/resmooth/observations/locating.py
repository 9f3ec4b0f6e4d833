"""Where observations lie on a grid, as fractional indices, and the points around each."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from resmooth.archive.grids.grid import Axis, Grid, on_sphere
from resmooth.errors import InputError, listing
from resmooth.observations.table import Table, plain_name


@dataclass(frozen=True)
class Stencils:
    """A row for each pair of an observation and a grid point that it is interpolated from."""

    observation: np.ndarray
    index: np.ndarray
    weight: np.ndarray


def locate(table: Table, values: str, grid: Grid, count: int) -> np.ndarray:
    """A row for each observation and a column for each axis; NaN outside the grid."""
    found = np.zeros((count, len(grid.axes)))
    latitude, longitude = table.column_for("y"), table.column_for("x")
    curved = []
    if grid.positions and latitude and longitude:
        spans = [{n for n, size in enumerate(one.shape) if size > 1} for one in grid.positions]
        curved = sorted(spans[0] | spans[1]) if spans[0] & spans[1] else []
    if curved and latitude and longitude:
        points = on_sphere(
            table.numbers(latitude, values), table.numbers(longitude, values), strict=True
        )
        found[:, curved] = _on_a_curved_grid(points.T, grid, curved)
    for number, axis in enumerate(grid.axes):
        if number in curved or axis.size == 1:
            continue
        own = plain_name(axis.dim)[0]
        column = own if own in table.units else table.column_for(axis.role) if axis.role else None
        by_index = axis.values is None or axis.values.dtype.kind == "O"
        if column is None or (by_index and column != own):
            raise InputError(
                table.label,
                f"nothing places the observations along '{axis.dim}' (the columns are "
                f"{listing(table.units)})",
                f"Add a column named {axis.dim}, with "
                f"{'positions from 0' if by_index else 'its coordinates'}",
            )
        found[:, number] = _along(table.numbers(column, values), axis, grid.wraps_round(number))
    return found


def _along(wanted: np.ndarray, axis: Axis, periodic: bool) -> np.ndarray:
    index = np.arange(axis.size, dtype=float)
    known = (
        index if axis.values is None or axis.values.dtype.kind == "O" else axis.values.astype(float)
    )
    is_longitude = axis.role == "x" and (
        axis.units.startswith("deg") or axis.dim.lower().startswith("lon")
    )
    known = np.unwrap(known, period=360) if is_longitude else known
    if axis.role == "z" and ((known >= 0).all() or (known <= 0).all()):
        known, wanted = np.abs(known), np.abs(wanted)
    order = np.argsort(known)
    known, index = known[order], index[order]
    low, high = 1.5 * known[0] - 0.5 * known[1], 1.5 * known[-1] - 0.5 * known[-2]
    if is_longitude:
        low = known[0] if periodic else low
        wanted = (wanted - low) % 360 + low
        if periodic and known[-1] < known[0] + 360:  # The cell across the seam.
            high = known[0] + 360
            known, index = np.r_[known, high], np.r_[index, 2 * index[-1] - index[-2]]
    if axis.role == "z" and axis.units.lower() in ("m", "meter", "meters", "metres"):
        low = min(low, 0)
    return np.where((wanted >= low) & (wanted <= high), np.interp(wanted, known, index), np.nan)


def _on_a_curved_grid(points: np.ndarray, grid: Grid, axes: list[int]) -> np.ndarray:
    """From the nearest node, by the directions in which the indices grow there."""
    assert grid.positions
    shape = [grid.shape[number] for number in axes]
    nodes = on_sphere(*(one.reshape(shape) for one in np.broadcast_arrays(*grid.positions)))
    nodes = np.moveaxis(nodes, 0, -1)
    real = np.argwhere(~np.isnan(nodes[..., 0]))
    tree, known = cKDTree(nodes[tuple(real.T)]), ~np.isnan(points).any(axis=1)
    found = np.full((len(points), len(axes)), np.nan)
    distance, nearest = tree.query(points[known])
    node = real[nearest]
    if len(axes) == 1:  # An unstructured grid: neighbours in the index mean nothing.
        spacing = tree.query(nodes[tuple(node.T)], k=2)[0][:, 1]
        found[known] = np.where((distance <= spacing)[:, None], node, np.nan)
        return found
    here, tangents = nodes[tuple(node.T)], []
    for step in np.eye(len(axes), dtype=int):
        after, before = (np.clip(node + sign * step, 0, np.subtract(shape, 1)) for sign in (1, -1))
        tangents.append(
            (nodes[tuple(after.T)] - nodes[tuple(before.T)]) / ((after - before) @ step)[:, None]
        )
    jacobian = np.nan_to_num(np.stack(tangents, axis=2))
    offset = (np.linalg.pinv(jacobian) @ (points[known] - here)[..., None])[..., 0]
    cell = np.linalg.norm(jacobian, axis=1).max(axis=1)
    inside = (distance <= 1.5 * cell) & (
        (node + offset > -0.51) & (node + offset < np.subtract(shape, 0.49))
    ).all(axis=1)
    found[known] = np.where(
        inside[:, None], np.clip(node + offset, 0, np.subtract(shape, 1)), np.nan
    )
    return found


def stencils(fractions: np.ndarray, shape: tuple[int, ...]) -> Stencils:
    """Multilinear weights. An index past the end wraps round."""
    base, parts = np.floor(fractions).astype(np.int32), []
    for corner in itertools.product(*([0, 1][: min(size, 2)] for size in shape)):
        weight = np.prod(1 - np.abs(base + corner - fractions), axis=1)
        used = np.flatnonzero(weight > 1e-9)
        parts.append((used, ((base[used] + corner) % shape).astype(np.int32), weight[used]))
    return Stencils(*(np.concatenate(column) for column in zip(*parts, strict=True)))
