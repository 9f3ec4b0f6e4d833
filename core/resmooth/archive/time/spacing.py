"""The rhythm of a series of times: its cadence, its holes, and how many cycles each step spans."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from resmooth.archive.time.clock import Clock, Ticks
from resmooth.archive.time.sorted_sets import isin
from resmooth.errors import InputError, counted

HOLE = 1.5
"""A step this many times the cadence has lost a cycle."""
_EVEN = 0.15
"""Steps within this share of the cadence count as regular, as calendar months do."""


def cadence(ticks: Ticks) -> int:
    """The usual step: the lower median, so that holes do not lengthen it. 0 for one cycle."""
    steps = np.diff(ticks)
    steps = np.sort(steps[steps > 0])
    return int(steps[(len(steps) - 1) // 2]) if steps.size else 0


def check_holes(
    ticks: Ticks,
    clock: Clock,
    rounding: int,
    *,
    with_gamma: bool,
    allow_gaps: bool,
    name: str,
    where: Callable[[int], str],
    warn: Callable[[str], None],
) -> bool:
    """Whether an otherwise regular series has holes, which are refused unless allowed."""
    lengths, step = np.diff(ticks), cadence(ticks)
    odd = np.abs(lengths - step) > max(_EVEN * step, rounding)
    if not odd.any():
        return False
    long = np.flatnonzero(lengths >= HOLE * step)
    few = odd.sum() <= max(1, len(lengths) // 5)
    multiples = (np.abs(lengths / step - np.rint(lengths / step).clip(1)) < _EVEN).all()
    # Only tau suits uneven cycles, so with gamma even many holes are still holes.
    regular = (few or ((with_gamma or allow_gaps) and multiples)) and (~odd).sum() > odd.sum()
    if not (regular and long.size):
        if with_gamma:
            warn(
                f"cycles are uneven ({clock.length(lengths.min())} to "
                f"{clock.length(lengths.max())}), "
                "yet gamma decays the same over each; tau allows for their lengths"
            )
        return False
    first, holes = int(long[0]), counted(len(long), "hole")
    span = f"from {clock.label(ticks[first])} to {clock.label(ticks[first + 1])}"
    if not allow_gaps:
        raise InputError(
            where(first),
            f"'{name}' comes every {clock.length(step)}, but cycle "
            f"{clock.label(ticks[first] + step)} "
            f"is missing, in a hole {span} ({holes} in all)",
            "Restore the missing cycles, or give --allow-gaps to decay across them",
        )
    warn(f"decayed across {holes}, the first {span}, as if the absent cycles had zero increments")
    return True


def cycles_between(ticks: Ticks, outputs: Ticks, has_holes: bool) -> NDArray[np.float64]:
    """`has_holes` is about the `outputs`. Increments without one may leave holes of their own."""
    lengths, step = np.diff(ticks), max(min(cadence(ticks), cadence(outputs) or 2**62), 1)
    longest = np.diff(outputs).max(initial=0)
    is_regular = has_holes or longest < HOLE * cadence(outputs)
    is_hole = lengths >= HOLE * (step if is_regular else max(step, longest))
    if not has_holes:
        is_output = isin(ticks, outputs)
        is_hole &= ~(is_output[:-1] & is_output[1:])
    return np.where(is_hole, np.rint(lengths / step), 1.0)


def cycle_numbers(ticks: Ticks, cycles: Ticks, step: int) -> NDArray[np.float64]:
    """Each step's position in cycles, so that the gains across one cycle multiply to gamma."""
    numbers = np.r_[0, np.cumsum(cycles_between(cycles, cycles, has_holes=True))]
    within = ticks.clip(cycles[0], cycles[-1])
    return np.interp(within - cycles[0], cycles - cycles[0], numbers) + (ticks - within) / step
