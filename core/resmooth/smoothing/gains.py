"""From a decay to the gain g_t between each step and the next."""

import numpy as np

from resmooth.smoothing.sweep import Array


def gains_from_gamma(gamma: Array, cycles: Array) -> Array:
    """gamma ** cycles, where a step may be a part of one cycle or span several."""
    return gamma if (cycles == 1).all() else gamma ** _down_time(cycles, gamma.ndim)


def gains_from_tau(tau: Array, intervals: Array) -> Array:
    """exp(-interval / tau), both in one unit. A tau of zero gives no gain."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.exp(-_down_time(intervals, tau.ndim) / tau)


def _down_time(values: Array, ndim: int) -> Array:
    return values.reshape(-1, *[1] * (ndim - 1))
