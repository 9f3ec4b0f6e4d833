"""Set operations on sorted integers. NumPy's own hash them, which takes seconds for a million."""

import numpy as np


def distinct(values: np.ndarray) -> np.ndarray:
    return values[np.r_[True, values[1:] != values[:-1]][: len(values)]]


def union(*sets: np.ndarray) -> np.ndarray:
    if all(np.array_equal(sets[0], other) for other in sets[1:]):
        return distinct(sets[0])
    return distinct(np.sort(np.concatenate(sets), kind="stable"))


def positions(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Where each value is, or -1. Only `among` need be sorted."""
    if np.array_equal(values, among):
        return np.arange(len(values))
    if not len(among):
        return np.full(len(values), -1)
    found = np.searchsorted(among, values).clip(max=len(among) - 1)
    return np.where(among[found] == values, found, -1)


def isin(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    return (
        np.ones(len(values), bool)
        if np.array_equal(values, among)
        else positions(values, among) >= 0
    )


def without(values: np.ndarray, unwanted: np.ndarray) -> np.ndarray:
    return distinct(values[~isin(values, unwanted)])
