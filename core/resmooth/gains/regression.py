"""Regresses analysis members on forecast members, in patches or whole. Members come first."""

import functools
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from resmooth import kernels
from resmooth.gains.protocol import Array, Mapper
from resmooth.kernels.sideways import departures

NO_SPREAD = 2e-7
"""A spread below this share of the mean is float32's rounding."""
WILD = 100
"""A change of this many spreads is nothing that the ensemble knew of, and is not passed on."""
_RANK_CUTOFF = 1e-10


@dataclass(frozen=True)
class Regression:
    radius: int | None
    """Of the patch, in points. None regresses on the whole state, with no taper."""
    axes: tuple[int, ...] = ()
    """Those along which a patch extends: one or two, unless it is the whole state."""
    periodic: bool = False
    """Whether the last of them wraps round."""
    damping: float = 0.95
    ridge: float = 0.02
    tile_points: int = 1 << 14


def gaspari_cohn(z: Array) -> Array:
    """Falls from 1 at z = 0 to 0 at z = 2."""
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * np.maximum(z, 1))
    return np.where(z <= 1, near, np.where(z < 2, far, 0))


@functools.cache
def _patch(radius: int, reach: tuple[int, int]) -> tuple[np.ndarray, Array]:
    """Offsets within a disc, from the halo's corner; and tapers among them, with l as last row."""
    square = np.array(list(itertools.product(*(range(-far, far + 1) for far in reach))))
    offsets = square[np.hypot(*square.T) <= radius]
    apart = np.linalg.norm(np.vstack([offsets, [0, 0]])[:, None] - offsets, axis=2)
    return offsets + reach, gaspari_cohn(apart / max(radius, 1))


def _anomalies(members: Array) -> tuple[Array, Array]:
    """Departures from the mean, and their length; both zero where any is missing or all agree."""
    anomalies, squares = departures(members, NO_SPREAD)
    return anomalies, np.sqrt(squares)


def _standardised(forecast: Array, carry: Array) -> tuple[Array, Array]:
    """Both in units of the forecast's spread, so that C has ones on its diagonal."""
    anomalies, length = _anomalies(forecast)
    scale = np.divide(1, length, out=np.zeros(length.shape), where=length > 0)
    changes = carry * scale
    np.copyto(changes, 0, where=np.abs(changes.mean(axis=0)) * np.sqrt(len(forecast)) > WILD)
    return anomalies * scale, changes


def pull_back(
    analysis: Array, forecast: Array, carry: Array, regression: Regression, mapper: Mapper = map
) -> Array:
    """SI_t, from the members at t, their forecasts at t+1, and SI + I there."""
    if regression.radius is None:
        a, f, c = (array.reshape(len(array), -1) for array in (analysis, forecast, carry))
        return regression.damping * _whole_state(a, f, c, regression.ridge).reshape(carry.shape)
    corrections = np.empty(carry.shape)
    last = range(-len(regression.axes), 0)
    arrays: list[np.ndarray] = [
        np.moveaxis(array, [1 + axis for axis in regression.axes], last)[..., *[None] * (not last)]
        for array in (analysis, forecast, carry, corrections)
    ]
    arrays = [array[:, None] if array.ndim == 2 else array for array in arrays]
    rows, columns = arrays[0].shape[-2:]
    # On a short ring no point may enter a patch twice.
    across = min(regression.radius, (columns - 1) // 2 if regression.periodic else columns - 1)
    reach = (min(regression.radius, rows - 1) if len(last) == 2 else 0, across)
    step = max(regression.tile_points // columns, 1)
    tiles = itertools.product(np.ndindex(arrays[0].shape[1:-2]), range(0, rows, step))

    def one_tile(tile: tuple[tuple[int, ...], int]) -> None:
        index: tuple[Any, ...] = (slice(None), *tile[0])
        planes = [array[index] for array in arrays]
        _tile(planes, slice(tile[1], min(tile[1] + step, rows)), reach, regression)

    list(mapper(one_tile, tiles))
    return corrections


def _tile(planes: list[Array], rows: slice, reach: tuple[int, int], regression: Regression) -> None:
    analysis, forecast, carry, corrections = planes
    assert regression.radius is not None
    top, bottom = max(rows.start - reach[0], 0), min(rows.stop + reach[0], analysis.shape[1])
    first, across, columns = reach[0] - (rows.start - top), reach[1], analysis.shape[2]
    with_halo = []
    for values in _standardised(forecast[:, top:bottom], carry[:, top:bottom]):
        padded = np.zeros(
            (len(values), rows.stop - rows.start + 2 * reach[0], columns + 2 * across)
        )
        inside = padded[:, first : first + bottom - top]
        inside[..., across : across + columns] = values
        if regression.periodic and across:
            inside[..., :across], inside[..., -across:] = (
                values[..., -across:],
                values[..., :across],
            )
        with_halo.append(padded)
    targets = np.ascontiguousarray(_anomalies(analysis[:, rows])[0])
    ridge = max(regression.ridge, _RANK_CUTOFF)
    offsets, tapers = _patch(regression.radius, reach)
    found = kernels.regress(targets, with_halo[0], with_halo[1], offsets, tapers, ridge)
    np.multiply(found, regression.damping, out=corrections[:, rows])


def _whole_state(analysis: Array, forecast: Array, carry: Array, ridge: float) -> Array:
    """A thin SVD works in whichever is smaller, the state or the ensemble."""
    predictors, changes = (
        _standardised(forecast, carry) if ridge else (_anomalies(forecast)[0], carry)
    )
    left, values, right = np.linalg.svd(predictors, full_matrices=False)
    kept = values > _RANK_CUTOFF * values[0]
    inverse = np.divide(values, values**2 + ridge, out=np.zeros(len(values)), where=kept)
    return (changes @ right.T * inverse) @ (left.T @ _anomalies(analysis)[0])
