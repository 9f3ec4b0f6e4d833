"""Positions on a curvilinear or unstructured grid."""

import numpy as np

from resmooth.gains.sphere import on_sphere

_PIECE = 16384
"""Points at a time, so that the working arrays stay in the cache."""
_WORTH_A_CHART = 100_000
_CHART_SIZE = 256


class Mesh:
    def __init__(self, latitude: np.ndarray, longitude: np.ndarray) -> None:
        from scipy.spatial import cKDTree

        self.shape = latitude.shape
        self.nodes = np.ascontiguousarray(on_sphere(latitude, longitude).reshape(3, -1).T)
        self.real = np.flatnonzero(~np.isnan(self.nodes.sum(axis=1)))
        real = self.nodes if len(self.real) == len(self.nodes) else self.nodes[self.real]
        self.tree = cKDTree(real, balanced_tree=False, compact_nodes=False)
        # Without a bound, a point far from a regional grid is compared with most of its nodes.
        self.bound = np.inf
        if len(self.shape) > 1:
            nodes = self.nodes.reshape(*self.shape, 3)
            steps = (np.diff(nodes, axis=axis) for axis in range(len(self.shape)))
            longest = max(np.fmax.reduce(_dot(one, one), None, initial=0) for one in steps)
            self.bound = 1.5 * longest**0.5
        self.chart = None
        if len(self.shape) == 2 and len(self.real) >= _WORTH_A_CHART:
            self.chart = _Chart(self, latitude.ravel()[self.real], longitude.ravel()[self.real])

    def place(self, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
        """A column for each of the mesh's axes; NaN outside it."""
        found = np.full((len(latitude), len(self.shape)), np.nan)
        known = np.flatnonzero(~np.isnan(latitude + longitude))
        # Neighbours in turn use the same nodes and branches of the tree, which halves the time.
        row, column = ((one[known] + 720) * (1 / 1.5) for one in (latitude, longitude))
        patch = row.astype(np.uint16) % 240 * 240 + column.astype(np.uint16) % 240
        known = known[np.argsort(patch, kind="stable")]
        for start in range(0, len(known), _PIECE):
            rows = known[start : start + _PIECE]
            found[rows] = self._place_piece(latitude[rows], longitude[rows])
        return found

    def _place_piece(self, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
        points = on_sphere(latitude, longitude, strict=True).T
        if self.chart is None:
            return self.search(points)
        guess = self.chart.guess(latitude, longitude).clip(0, np.subtract(self.shape, 1))
        found = self._in_cells(points, guess[:, 0] * self.shape[1] + guess[:, 1])
        # The chart is wrong across seams and folds, and near poles and edges.
        apart = np.abs(found - guess)
        missed = np.flatnonzero(~(np.maximum(apart[:, 0], apart[:, 1]) <= 0.55))
        found[missed] = self.search(points[missed])
        return found

    def search(self, points: np.ndarray) -> np.ndarray:
        found = np.full((len(points), len(self.shape)), np.nan)
        distance, nearest = self.tree.query(points, distance_upper_bound=self.bound)
        near = np.isfinite(distance)
        within = self._at_nodes if len(self.shape) == 1 else self._in_cells
        found[near] = within(points[near], self.real[nearest[near]])
        return found

    def _at_nodes(self, points: np.ndarray, node: np.ndarray) -> np.ndarray:
        """On an unstructured grid, neighbours in the index mean nothing."""
        spacing = self.tree.query(self.nodes[node], k=2)[0][:, 1]
        distance = np.linalg.norm(points - self.nodes[node], axis=1)
        return np.where(distance <= spacing, node, np.nan)[:, None]

    def _in_cells(self, points: np.ndarray, node: np.ndarray) -> np.ndarray:
        """From the nearest node, by the directions in which the last two indices grow there."""
        index = np.unravel_index(node, self.shape)
        here = self.nodes.take(node, axis=0)
        u = self._tangent(node, here, index[-2], self.shape[-2], self.shape[-1])
        v = self._tangent(node, here, index[-1], self.shape[-1], 1)
        away = points - here
        uu, uv, vv, ua, va = _dot(u, u), _dot(u, v), _dot(v, v), _dot(u, away), _dot(v, away)
        inside = _dot(away, away) <= 1.5**2 * np.maximum(uu, vv)
        ridge = 1e-12 * (uu + vv) + 1e-100  # For a cell that has collapsed, as at a pole.
        uu, vv = uu + ridge, vv + ridge
        found, area = np.stack(index, axis=1).astype(float), uu * vv - uv**2
        for axis, offset in ((-2, (vv * ua - uv * va) / area), (-1, (uu * va - uv * ua) / area)):
            position, size = index[axis] + offset, self.shape[axis]
            inside &= (position > -0.51) & (position < size - 0.49)
            found[:, axis] = position.clip(0, size - 1)
        found[~inside] = np.nan
        return found

    def _tangent(
        self, node: np.ndarray, here: np.ndarray, index: np.ndarray, size: int, stride: int
    ) -> np.ndarray:
        """One-sided at an edge, and beside a node that has no position."""
        ends, span = [], np.zeros(len(node))
        for step, exists in ((stride, index < size - 1), (-stride, index > 0)):
            end = self.nodes.take(node + step * exists, axis=0)
            if (absent := np.isnan(end[:, 0])).any():
                end[absent] = here[absent]
            ends.append(end)
            span += exists & ~absent
        return (ends[0] - ends[1]) / np.maximum(span, 1)[:, None]


class _Chart:
    """The indices on a coarse regular grid. A guess from it is far cheaper than a search."""

    def __init__(self, mesh: Mesh, latitude: np.ndarray, longitude: np.ndarray) -> None:
        self.west = float(longitude[len(longitude) // 2]) - 180
        spans = [(one.min(), one.max()) for one in (latitude, (longitude - self.west) % 360)]
        self.rows, self.columns = (np.linspace(*span, _CHART_SIZE, dtype=float) for span in spans)
        nodes = on_sphere(
            *np.meshgrid(self.rows, self.columns + self.west, indexing="ij"), strict=True
        )
        self.indices = np.nan_to_num(mesh.search(nodes.reshape(3, -1).T))

    def guess(self, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
        y, x = (
            ((values - known[0]) / (known[1] - known[0] + 1e-12)).clip(0, _CHART_SIZE - 1.001)
            for values, known in (
                (latitude, self.rows),
                ((longitude - self.west) % 360, self.columns),
            )
        )
        row, column = y.astype(int), x.astype(int)
        here, north, east = (
            self.indices.take(row * _CHART_SIZE + column + step, axis=0)
            for step in (0, _CHART_SIZE, 1)
        )
        found = here + (north - here) * (y - row)[:, None] + (east - here) * (x - column)[:, None]
        return np.rint(found).astype(int)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)
