"""A user's function of one state, applied to stacks of states and differentiated."""

from collections.abc import Callable

import numpy as np

from resmooth.reference.checks import require
from resmooth.reference.linear_algebra import Array

StateFunction = Callable[[Array], Array]


def map_states(function: StateFunction, states: Array, shape: tuple[int, ...], name: str) -> Array:
    """One call a state: code written for one state gives wrong numbers, not errors, on a stack."""
    results = np.full(states.shape[:-1] + shape, np.nan)
    for index in np.ndindex(states.shape[:-1]):
        if np.isfinite(states[index]).all():
            result = np.atleast_1d(function(states[index].copy()))
            require(
                result.shape == shape,
                name,
                f"it returned shape {result.shape}",
                f"Return shape {shape}",
            )
            results[index] = result
    return results


def central_differences(function: StateFunction, states: Array) -> Array:
    """The Jacobian of a function that takes stacks, with steps of 6e-6 max(|x|, 1)."""
    steps = 6e-6 * np.maximum(np.abs(states), 1)[..., None]
    shifts, centre = steps * np.eye(states.shape[-1]), states[..., None, :]
    return ((function(centre + shifts) - function(centre - shifts)) / (2 * steps)).mT
