"""The kernels in NumPy. They define what the compiled ones must do. Time is the first axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def unshuffle(planes: np.ndarray, size: int) -> np.ndarray:
    """From all first bytes, then all second bytes and so on, to values of `size` bytes."""
    values = np.empty((planes.size // size, size), np.uint8)
    for byte, plane in enumerate(planes.reshape(size, -1)):
        values[:, byte] = plane
    return values.reshape(-1)


def shuffle(values: np.ndarray, size: int) -> np.ndarray:
    return np.ascontiguousarray(values.reshape(-1, size).T).reshape(-1)


def mark_missing(values: np.ndarray, markers: Sequence[Any]) -> None:
    """Replace each marker by NaN, in place."""
    for marker in markers:
        np.copyto(values, np.nan, where=values == marker)


def fill_missing(values: np.ndarray, marker: float) -> None:
    """Replace NaN by the marker, in place."""
    np.copyto(values, marker, where=np.isnan(values))


def extents(values: np.ndarray) -> np.ndarray:
    """-min and max of each step, ignoring NaN; NaN where a step has no value."""
    flat = values.reshape(len(values), -1)
    return np.stack([-np.fmin.reduce(flat, 1), np.fmax.reduce(flat, 1)], 1, dtype=np.float64)


def zero_missing(analysis: np.ndarray, increments: np.ndarray) -> int:
    """Set missing increments to zero, in place, and count those over a valid analysis."""
    missing = np.isnan(increments)
    np.copyto(increments, 0, where=missing)
    return int(np.count_nonzero(missing > np.isnan(analysis)))


def sweep(
    analysis: np.ndarray | None, increments: np.ndarray, gains: np.ndarray, carry: np.ndarray
) -> tuple[np.ndarray, float]:
    """Run SI_t = g_t * carry; carry = SI_t + I_t backwards, changing `carry` in place.

    Gives A + SI in the analysis's type, or without one SI itself; and the largest |SI|.
    """
    corrections = np.empty(increments.shape)
    for t in reversed(range(len(increments))):
        here = np.multiply(carry, gains[t], out=corrections[t, ...])
        np.add(here, increments[t], out=carry)
    return add(analysis, corrections)


def add(analysis: np.ndarray | None, corrections: np.ndarray) -> tuple[np.ndarray, float]:
    """What `sweep` gives, from corrections that were worked out in another way."""
    largest = float(np.float32(max(corrections.max(), -corrections.min())))
    if analysis is None:
        return corrections, largest
    state = np.empty(analysis.shape, analysis.dtype)
    return np.add(analysis, corrections, out=state, casting="same_kind"), largest


def regress(
    targets: np.ndarray,
    predictors: np.ndarray,
    changes: np.ndarray,
    offsets: np.ndarray,
    tapers: np.ndarray,
    ridge: float,
) -> np.ndarray:
    """At each (row, column), regress the target on its patch and apply that to the changes.

    Members are the first axis. `predictors` and `changes` have a halo, from whose corner the
    (row, column) `offsets` count. `tapers` is the patch's matrix, with the target's as last row.
    """
    out = np.zeros((len(changes), *targets.shape[1:]))
    points = np.argwhere(targets.any(axis=0))
    step = max(1, (1 << 19) // len(offsets) ** 2)
    for start in range(0, len(points), step):
        y, x = points[start : start + step].T
        patch = slice(None), y[:, None] + offsets[:, 0], x[:, None] + offsets[:, 1]
        around = np.ascontiguousarray(predictors[patch].transpose(1, 2, 0))
        matrices = around @ around.transpose(0, 2, 1) * tapers[:-1] + ridge * np.eye(len(offsets))
        sides = around @ targets[:, y, x].T[..., None] * tapers[-1, :, None]
        out[:, y, x] = (changes[patch] * np.linalg.solve(matrices, sides)[..., 0]).sum(axis=2)
    return out


def clip(state: np.ndarray, low: float | None, high: float | None) -> int:
    """Bring the state within its bounds, in place, and count the values that moved."""
    moved = 0
    for bound, beyond in ((low, np.less), (high, np.greater)):
        if bound is not None:
            outside = beyond(state, bound)
            moved += int(np.count_nonzero(outside))
            np.copyto(state, bound, where=outside)
    return moved


def wrapped(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """Angles brought into [low, high). Those that are there already keep every bit."""
    with np.errstate(invalid="ignore"):
        turns = np.floor((values.astype(np.float64) - low) / (high - low))
        result = (values - turns * (high - low)).astype(values.dtype)
    return np.where((result >= high) | (result < low), values.dtype.type(low), result)


def turned(angles: np.ndarray, low: float, high: float) -> np.ndarray:
    """Differences of angles, taken the shorter way round."""
    return wrapped(angles, (low - high) / 2, (high - low) / 2)
