"""Positions along one axis."""

import numpy as np


def along(wanted: np.ndarray, known: np.ndarray, down_to: float = np.inf) -> np.ndarray:
    """Fractional indices. NaN from half a cell beyond the ends, or from `down_to` if lower."""
    index = np.argsort(known)[: np.count_nonzero(~np.isnan(known))]
    if len(known := known[index]) < 2:
        return np.full(len(wanted), np.nan)
    low, high = 1.5 * known[0] - 0.5 * known[1], 1.5 * known[-1] - 0.5 * known[-2]
    edges = np.r_[min(low, down_to), known, high]
    return np.interp(wanted, edges, np.r_[index[0], index, index[-1]], np.nan, np.nan)


def around(wanted: np.ndarray, known: np.ndarray, period: float, is_closed: bool) -> np.ndarray:
    """On a circle. In the cell across the seam, an index lies past the end."""
    known = np.unwrap(known, period=period)
    index = np.argsort(known)
    first, second, last = known[index[[0, 1, -1]]]
    low = first if is_closed else 1.5 * first - 0.5 * second
    wanted = wanted - period * np.floor((wanted - low) / period)
    if not is_closed or last >= first + period:
        return along(wanted, known)
    beyond = 2 * index[-1] - index[-2]
    found = np.interp(wanted, np.r_[known[index], first + period], np.r_[index, beyond])
    return np.where(found < 0, found + len(known), found)
