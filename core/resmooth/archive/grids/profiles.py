"""A decay that a job states, one value or a profile, laid on a variable's grid."""

from typing import Any

import numpy as np

from resmooth.archive.grids.grid import Grid
from resmooth.archive.time.clock import Clock
from resmooth.errors import InputError, listing
from resmooth.options.decay import Kind, Profile, Setting


def stated_values(kind: Kind, setting: Setting, name: str, grid: Grid, clock: Clock) -> np.ndarray:
    """A single value or a profile, shaped to broadcast over time and the grid."""
    given: tuple[Any, ...] = setting.values if isinstance(setting, Profile) else (setting,)
    try:
        values = np.array([clock.span(one) if kind == "tau" else float(one) for one in given])
    except ValueError as error:
        raise InputError(
            "tau",
            str(error),
            "Give dated archives a duration with a unit, and numbered ones a bare number",
        ) from None
    shape = [1] * (1 + len(grid.axes))
    if not isinstance(setting, Profile):
        return values.reshape(shape)

    along = [
        axis
        for axis in grid.axes
        if (axis.dim == setting.along if setting.along else axis.role == "z")
    ]
    if not along and not setting.along and len(grid.axes) == 1:
        along = list(grid.axes)
    if len(along) != 1:
        raise InputError(
            kind,
            f"'{name}' has no {repr(setting.along) if setting.along else 'single vertical'} "
            f"dimension for the profile (it has {listing(grid.dims)})",
            "Name the dimension with the profile's `along` key, or give this variable its own "
            "decay",
        )
    axis = along[0]
    if setting.at is not None:
        if axis.values is None or axis.values.dtype.kind != "f" or np.isnan(axis.values).any():
            raise InputError(
                kind,
                f"'{axis.dim}' of '{name}' has no coordinate to place the profile on",
                "Give one value per level",
            )
        order = np.argsort(setting.at)
        at = np.array(setting.at)[order]
        if (
            len(at) > 1
            and axis.size > 1
            and (axis.values.max() <= at[0] or axis.values.min() >= at[-1])
        ):
            raise InputError(
                kind,
                f"the profile runs from {at[0]:g} to {at[-1]:g}, but '{axis.dim}' of '{name}' "
                f"from {axis.values.min():g} to {axis.values.max():g}",
                "Give its positions in the coordinate's own units and sign",
            )
        values = np.interp(axis.values, at, values[order])
    elif len(values) != axis.size:
        raise InputError(
            kind,
            f"the profile has {len(values)} values, and '{axis.dim}' of '{name}' has {axis.size} "
            "levels",
            "Give one value per level, or position:value pairs such as 0:0.5,1000:0.8",
        )
    shape[1 + grid.dims.index(axis.dim)] = axis.size
    return values.reshape(shape)
