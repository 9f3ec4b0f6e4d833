"""Signs that values are not data: an undeclared fill, or a filter that has diverged."""

import math
from dataclasses import dataclass

import numpy as np

from resmooth.gains.protocol import Array

HUGE = 0.99e15
"""Few fields in ordinary units are this large, and 1e15 is the least of the huge fills."""

_DUST = 1e-6
_SHORT_FILLS = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -32767, -32768, 9999)
_LONG_FILLS = (-99999, -888888, -999999, -1e10, 99999, 999999, 1e10)
_FILLS = frozenset(float(np.float32(fill)) for fill in (*_SHORT_FILLS, *_LONG_FILLS))


def impossible_value(
    values: Array, low: float, high: float, *, allow_extremes: bool
) -> float | None:
    """The least or greatest of the values, if it is infinite or looks like a fill."""
    for end in (high, low):
        if math.isinf(end) or (
            not allow_extremes and (abs(end) > HUGE or _is_lone_fill(values, end))
        ):
            return end
    return None


def _is_lone_fill(values: Array, end: float) -> bool:
    if math.isnan(end) or float(np.float32(end)) not in _FILLS:
        return False
    others = values[(values != end) & ~np.isnan(values)]
    if not others.size:
        return end < 0
    gap = float(np.abs(others - end).min())
    return gap > min(3 * float(np.ptp(others)), float(np.abs(others).max())) and gap > abs(end) / 2


@dataclass(frozen=True)
class Divergence:
    onset: int
    """The step from which increments stay well above their early size."""
    blow_up: int | None
    """The first step at which the state is absurd. None if it has only drifted."""
    usual_increment: float


def find_divergence(states: Array, increments: Array) -> Divergence | None:
    """Look for growth in each step's largest magnitudes of the analysis and the increment.

    Increments alone prove nothing, as they also grow with the observing network, and cycles with
    no increment are ignored. The state must leave its own range too.
    """
    steps = np.flatnonzero((states > 0) & (increments > 0))
    if len(steps) < 4:
        return None
    states, increments = states[steps].astype(float), increments[steps].astype(float)
    early = max(2, min(len(steps) // 4, 100))
    usual_increment = float(np.median(increments[:early]))
    level = float(np.quantile(states, 0.5, method="lower"))
    with np.errstate(over="ignore"):
        absurd = (
            (states > 30 * level) & (increments > 5 * level) & (increments > 30 * usual_increment)
        )
        lasting = absurd[-1] and states[-1] > 30 * states[: len(steps) // 2].max()
        passing = absurd & (states > 1e4 * np.quantile(states, 0.9, method="lower"))
    # A field that appears from numerical dust and then holds steady, as sea ice does, is sound.
    appeared = level < _DUST and absurd.any() and states.max() < 3 * np.median(states[absurd])
    if appeared:
        return None
    if lasting or passing.any():
        last = int(np.argmax(passing)) if not lasting else len(steps) - int(np.argmin(absurd[::-1]))
        blow_up: int | None = int(steps[last])
    else:
        late = slice(-max(2, len(steps) // 10), None)
        grown = np.median(increments[late]) > 10 * usual_increment
        if len(steps) < 20 or not (grown and np.median(states[late]) > 1.5 * states[:early].max()):
            return None
        last, blow_up = len(steps) - 1, None
    # The point that best divides a calm stretch from one of large increments.
    large = np.where(increments[: last + 1] > 3 * usual_increment, 1, -1)
    onset = last - int(np.argmax(np.cumsum(large[::-1])))
    return Divergence(int(steps[onset]), blow_up, usual_increment)
