"""Evenly spread places on the sphere at which weights are solved for, whatever the grids."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from resmooth.gains.protocol import Array
from resmooth.gains.regression import gaspari_cohn
from resmooth.gains.sphere import EARTH_KM, arc_km, chord, unit_vectors


class Stencil(NamedTuple):
    """For each of some points. One with no position has no shares and no area."""

    centres: Array
    shares: Array
    """Four of each, to interpolate from."""
    nearest: Array
    areas: Array
    """Its part of the nearest centre's area."""


class Centres:
    """On circles of latitude `apart` km from each other. Only those near some point are kept.

    Where no grid has positions there is one, which all points share alike.
    """

    def __init__(
        self, grids: Mapping[int, tuple[Array, Array] | None], apart: float, half_width: float
    ) -> None:
        self.count, self.stencils = 1, {}
        self.taper: Any = np.ones((1, 1))
        if not any(grids.values()):
            return
        self.rows = max(round(np.pi * EARTH_KM / apart), 1)
        latitudes = np.linspace(-90, 90, self.rows + 1)
        self.in_row = np.rint(2 * self.rows * np.cos(np.radians(latitudes))).astype(int).clip(1)
        self.first = np.r_[0, np.cumsum(self.in_row)]
        found = {n: self._around(*np.broadcast_arrays(*one)) for n, one in grids.items() if one}
        kept = np.unique(np.concatenate([np.unique(centres) for centres, _ in found.values()]))
        row = np.searchsorted(self.first, kept, "right") - 1
        self.places = unit_vectors(
            latitudes[row], 360 * (kept - self.first[row]) / self.in_row[row]
        )
        self.count, self.taper = len(kept), _taper(self.places, half_width)
        while found:
            number, (centres, shares) = found.popitem()
            self.stencils[number] = _stencil(np.searchsorted(kept, centres).astype("i4"), shares)

    def _around(self, latitude: Array, longitude: Array) -> tuple[Array, Array]:
        known = ~np.isnan(unit_vectors(latitude, longitude)[..., 0])
        latitude, longitude = (np.where(known, one, one[known][0]) for one in (latitude, longitude))
        up = (latitude.astype(float).clip(-90, 90) + 90) / 180 * self.rows
        below = np.minimum(up.astype(int), self.rows - 1)
        centres, shares = [], []
        for row, share in ((below, below + 1 - up), (below + 1, up - below)):
            west, part = np.divmod(longitude.astype(float) % 360 / 360 * self.in_row[row], 1)
            centres += [self.first[row] + (west.astype(int) + k) % self.in_row[row] for k in (0, 1)]
            shares += [share * (1 - part) * known, share * part * known]
        return np.stack(centres, -1), np.stack(shares, -1)

    def stencil(self, number: int, box: tuple[slice, ...], points: int) -> Stencil:
        if not self.stencils:
            none = np.zeros((points, 4), "i4")
            return Stencil(none, none + np.array([1.0, 0, 0, 0]), none[:, 0], np.ones(points))
        whole = self.stencils[number]
        return Stencil._make(one[box].reshape(points, *one.shape[len(box) :]) for one in whole)


def _taper(places: Array, half_width: float) -> Any:
    """A sparse matrix: Gaspari and Cohn's function of the great-circle distance."""
    from scipy.sparse import csr_array
    from scipy.spatial import cKDTree

    tree = cKDTree(places)
    pairs = tree.sparse_distance_matrix(tree, chord(2 * half_width), output_type="ndarray")
    values = gaspari_cohn(arc_km(pairs["v"]) / half_width)
    return csr_array((values, (pairs["i"], pairs["j"])), shape=(len(places),) * 2)


def _stencil(centres: Array, shares: Array) -> Stencil:
    nearest = np.take_along_axis(centres, shares.argmax(-1)[..., None], -1)[..., 0]
    known = shares.any(-1)
    areas = known / np.maximum(np.bincount(nearest.ravel(), known.ravel())[nearest], 1)
    return Stencil(centres, shares, nearest, areas)


def spacing_km(places: Array) -> float:
    """The side of a square with a usual point's share of the area."""
    from scipy.spatial import cKDTree

    places = places[~np.isnan(places[:, 0])]
    count, sample = min(25, len(places)), places[:: -(-len(places) // 500)]
    radius = cKDTree(places, balanced_tree=False).query(sample, [count])[0]
    return max(float(np.median(arc_km(radius)) * np.sqrt(np.pi / count)), 1e-3)
