"""The ensemble gain's carry: the weights from one cycle, and the sums for the next ones."""

import copy
from typing import Any, Self

import numpy as np

from resmooth import kernels
from resmooth.gains.ensemble.centres import Stencil
from resmooth.gains.protocol import Array, Mapper
from resmooth.gains.regression import NO_SPREAD, WILD

_RANK_CUTOFF = 1e-11
_SOLVED_AT_ONCE = 1 << 19
_POINTS_AT_ONCE = 1 << 13


class Weights:
    """As an array it is w: by band, centre, member and what is carried."""

    def __init__(self, bands: int, centres: int, members: int, carried: int) -> None:
        self.values = np.zeros((bands, centres, members, carried))
        self.sums = np.zeros((bands, centres, members, members + carried))
        """G beside b, from the points nearest to each centre and band."""
        self.points_seen = 0

    def __array__(self, *_: Any, **__: Any) -> Array:
        return self.values

    def __setitem__(self, where: Any, values: Array) -> None:
        self.values[where] = values

    def copy(self) -> Self:
        return copy.deepcopy(self)

    def corrections(self, analysis: Array, band: float, stencil: Stencil, mapper: Mapper) -> Array:
        """Of one plane, given by member and point."""
        out, (low, above) = np.empty((self.values.shape[-1], analysis.shape[1])), divmod(band, 1)

        def transform(start: int) -> None:
            part = slice(start, start + _POINTS_AT_ONCE)
            used, centres = np.unique(stencil.centres[part], return_inverse=True)
            weights = self.values[int(low), used]
            if above:
                weights += above * (self.values[int(low) + 1, used] - weights)
            out[:, part] = kernels.transform(
                analysis[:, part], centres.reshape(-1, 4), stencil.shares[part], weights, NO_SPREAD
            )

        starts = range(0, analysis.shape[1], _POINTS_AT_ONCE)
        list((mapper if len(starts) > 1 else map)(transform, starts))
        return out

    def gather(self, forecast: Array, changes: Array, band: float, stencil: Stencil) -> None:
        sums = self.sums[round(band)]
        kernels.gather(forecast, changes, stencil.nearest, stencil.areas, sums, NO_SPREAD, WILD)

    def solve(self, vertical: Array, horizontal: Any, ridge: float, mapper: Mapper) -> None:
        """Turn the sums into the weights for the cycle before, and start new ones."""
        bands, count, members, width = self.sums.shape
        step = max(_SOLVED_AT_ONCE // (bands * members * width), 1)

        def solve(start: int) -> None:
            taper = horizontal[start : start + step]
            near = np.stack([taper @ one.reshape(count, -1) for one in self.sums])
            sums = np.einsum("ab,bcd->acd", vertical, near).reshape(bands, -1, members, width)
            gram, changes = sums[..., :members], sums[..., members:]
            added = ridge * np.einsum("...mm->...", gram) / (members - 1) + 1e-300
            gram = gram + added[..., None, None] * np.eye(members)
            self.values[:, start : start + step] = (
                np.linalg.solve(gram, changes)
                if ridge > 1e-6
                else np.linalg.pinv(gram, _RANK_CUTOFF, hermitian=True) @ changes
            )

        list(mapper(solve, range(0, count, step)))
        self.sums[...], self.points_seen = 0, 0
