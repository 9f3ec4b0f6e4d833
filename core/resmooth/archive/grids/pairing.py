"""Pairs a source's grid with the analysis's, across names, order, direction and rounding."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from resmooth.archive.conventions import units
from resmooth.archive.grids.grid import SAME_PLACE, Axis, Grid, displacement

_STAGGERED = 0.8
_NO_UNITS = ("", "none", "1", "nondimensional", "indexical", "level", "layer")


@dataclass
class Alignment:
    axes: dict[str, int] = field(default_factory=dict)
    """The analysis's axis for each of the source's dimensions."""
    fixed: dict[str, int] = field(default_factory=dict)
    flipped: set[int] = field(default_factory=set)
    remarks: list[str] = field(default_factory=list)


def align(source: Grid, target: Grid, *, broadcast: bool = False, trust: bool = False) -> Alignment:
    """Raises a ValueError saying how the grids differ. With `broadcast`, axes may be left out."""
    alignment = _match_dims(source, target, broadcast)
    undecided = []
    for axis in source.axes:
        if (number := alignment.axes.get(axis.dim)) is None or trust:
            continue
        direction = _direction(axis, target.axes[number])
        if direction == -1:
            alignment.flipped.add(number)
        elif direction is None:
            undecided.append(number)
    if source.positions and target.positions and not trust:
        _match_positions(source, target, alignment, undecided)
    renamed = [
        f"{dim} as {target.dims[n]}" for dim, n in alignment.axes.items() if dim != target.dims[n]
    ]
    alignment.remarks += renamed + [f"{target.dims[n]} reversed" for n in sorted(alignment.flipped)]
    return alignment


def _match_dims(source: Grid, target: Grid, broadcast: bool) -> Alignment:
    result = Alignment()
    ours = [axis for axis in source.axes if axis.size > 1 or not broadcast]
    theirs = dict(enumerate(target.axes))
    mismatch = ValueError(f"it is {source.describe()} and the analysis is {target.describe()}")

    def pair(axis: Axis, number: int) -> None:
        if axis.size != theirs[number].size:
            raise mismatch
        result.axes[axis.dim] = number
        ours.remove(axis)
        del theirs[number]

    def roles_allow(a: Axis, b: Axis) -> bool:
        return a.size == b.size and not (a.role and b.role and a.role != b.role)

    for alike in (
        lambda a, b: a.dim == b.dim,
        lambda a, b: a.role is not None and a.role == b.role,
        lambda a, b: roles_allow(a, b) and a.size > 1 and _same_values(a, b),
        roles_allow,
    ):
        for axis in list(ours):
            matches = [number for number, other in theirs.items() if alike(axis, other)]
            if len(matches) == 1 and sum(alike(one, theirs[matches[0]]) for one in ours) == 1:
                pair(axis, matches[0])
    ours = [axis for axis in ours if axis.size > 1]
    left = [number for number, axis in theirs.items() if axis.size > 1]
    if broadcast and len(ours) == 1 and ours[0].role == "z" and not left:
        top = ours[0].top
        result.fixed[ours[0].dim] = top
        result.remarks.append(f"its top level ({ours[0].dim} {top})")
    elif len(ours) == len(left) or (broadcast and len(ours) < len(left)):
        for axis, number in zip(list(ours), left[len(left) - len(ours) :], strict=True):
            if not roles_allow(axis, theirs[number]):
                raise mismatch
            result.remarks.append(f"{axis.dim} paired by position")
            pair(axis, number)
    else:
        raise mismatch
    result.fixed |= {a.dim: 0 for a in source.axes if a.size == 1 and a.dim not in result.axes}
    return result


def _same_values(ours: Axis, theirs: Axis) -> bool:
    try:
        return _direction(ours, theirs) is not None
    except ValueError:
        return False


def _direction(ours: Axis, theirs: Axis) -> int | None:
    """1 or -1 where the coordinates agree, and None where they cannot tell."""
    if ours.values is None or theirs.values is None:
        return None
    same: Callable[[np.ndarray, np.ndarray], bool]
    if "O" in (ours.values.dtype.kind, theirs.values.dtype.kind):
        candidates, same = [ours.values], np.array_equal
    else:
        counters = [_is_counter(ours), _is_counter(theirs)]
        comparable = ours.dim == theirs.dim and bool(ours.units) == bool(theirs.units)
        if (any(counters) and not comparable) or _is_blank(ours) or _is_blank(theirs):
            return None
        values = ours.values
        if ours.role == "z" and ours.units != theirs.units:
            try:
                values = values * units.conversion(ours.units, theirs.units, "difference")[0]
            except ValueError:
                values = ours.values
        candidates, same = [values], close_enough
        if "z" in (ours.role, theirs.role):
            candidates.append(-values)
        if (
            "x" in (ours.role, theirs.role)
            and "deg" in (ours.units + theirs.units or "deg").lower()
        ):
            candidates += [
                values + 360 * np.rint((theirs.values[::way] - values) / 360) for way in (1, -1)
            ]
    for direction, values in itertools.product((1, -1), candidates):
        if same(values[::direction], theirs.values):
            return direction
    at = int(np.argmax(ours.values != theirs.values))
    raise ValueError(
        f"its {ours.dim} differs from the analysis's {theirs.dim}: at position {at} they are "
        f"{ours.values[at]} and {theirs.values[at]}"
    )


def _is_counter(axis: Axis) -> bool:
    assert axis.values is not None
    counts = any(np.array_equal(axis.values, np.arange(axis.size) + start) for start in (0, 1))
    return counts and axis.units.lower() in _NO_UNITS


def _is_blank(axis: Axis) -> bool:
    assert axis.values is not None
    return bool(np.isnan(axis.values).all() or (axis.size > 1 and not axis.values.any()))


def close_enough(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether two coordinates differ only as float32 or a few decimals would make them."""
    ours, theirs = ours.astype(float), theirs.astype(float)
    steps = np.abs(np.diff(theirs))
    spacing = (
        np.fmin(np.r_[np.inf, steps], np.r_[steps, np.inf]) if steps.size else np.abs(theirs) / 10
    )
    slack = np.fmin(5e-7 * np.abs(theirs), spacing / 4) + 1e-9
    apart = np.abs(ours - theirs)
    if not ((apart > 0.01 * spacing + slack) | (np.isnan(ours) != np.isnan(theirs))).any():
        return True
    return any(
        (np.abs(values - values.round(digits)) <= slack).all()
        and (apart <= np.minimum(0.5 * 10.0**-digits + slack, SAME_PLACE * spacing)).all()
        for digits in range(1, 5)
        for values in (ours, theirs)
    )


def _match_positions(
    source: Grid, target: Grid, alignment: Alignment, undecided: list[int]
) -> None:
    assert source.positions and target.positions
    placed = []
    for values in source.positions:
        values = values[tuple(
            min(alignment.fixed[dim], size - 1) if dim in alignment.fixed else slice(None)
            for dim, size in zip(source.dims, values.shape, strict=True)
        )]  # fmt: skip
        numbers = [alignment.axes[dim] for dim in source.dims if dim in alignment.axes]
        others = [number for number in range(len(target.axes)) if number not in numbers]
        placed.append(np.expand_dims(np.transpose(values, np.argsort(numbers)), others))
    varying = [n for n in undecided if any(values.shape[n] > 1 for values in placed)]
    allowed = SAME_PLACE if source.attached and target.attached else _STAGGERED
    distances = []
    for count in range(len(varying) + 1):
        for extra in itertools.combinations(varying, count):
            flips = tuple(alignment.flipped | set(extra))
            distances.append(
                displacement(target.positions, tuple(np.flip(v, flips) for v in placed))
            )
            if distances[-1] <= allowed:
                alignment.flipped |= set(extra)
                return
    raise ValueError(
        f"its latitudes and longitudes lie up to {distances[0]:.3g} cells from the analysis's"
    )
