"""Options that take one value for all variables or one for each: bounds and the variance floor."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Literal, TypeVar

from resmooth.errors import InputError, listing, nearest
from resmooth.options.decay import by_variable
from resmooth.options.quantities import as_number

Bounds = tuple[float | None, float | None]
EVERY = ""
"""In place of a name, for a value that could not stand alone."""
T = TypeVar("T")


def parse_bounds(value: Any) -> dict[str, Bounds]:
    value = by_variable(value) if isinstance(value, str) else value
    if not isinstance(value, Mapping):
        raise ValueError("give bounds per variable, as in siconc=0:1 or {siconc: [0, 1]}")
    return {str(name): _bounds(name, pair) for name, pair in value.items()}


def _bounds(name: str, pair: Any) -> Bounds:
    ends = pair.split(":") if isinstance(pair, str) else pair
    if isinstance(ends, list | tuple) and len(ends) == 2:
        low, high = (
            default if end is None or str(end).strip() == "" else as_number(end)
            for end, default in zip(ends, (-math.inf, math.inf), strict=True)
        )
        if low is not None and high is not None and low < high:
            return (low if low > -math.inf else None, high if high < math.inf else None)
    raise ValueError(f"bounds of {name} must be low:high with low below high, not {pair}")


def parse_wrap(value: Any) -> dict[str, Bounds | Literal[False]]:
    value = by_variable(value) if isinstance(value, str) else value
    if not isinstance(value, Mapping):
        raise ValueError("give it per variable, as in mwd=0:360, slope=no or {mwd: [0, 360]}")
    ranges: dict[str, Bounds | Literal[False]] = {}
    for name, pair in value.items():
        ends = str(pair).lower() not in ("no", "false") and _bounds(name, pair)
        if ends and None in ends:
            raise ValueError(f"the range of {name} needs both ends, as in 0:360")
        ranges[str(name)] = ends
    return ranges


def parse_floor(value: Any) -> float | dict[str, float]:
    value = by_variable(value) if isinstance(value, str) and "=" in value else value
    if isinstance(value, Mapping):
        return {str(name): _floor(floor) for name, floor in value.items()}
    return _floor(value)


def _floor(value: Any) -> float:
    number = as_number(value)
    if number is None or not 0 <= number < math.inf:
        raise ValueError(f"a variance floor must be a number, zero or more, not {value}")
    return number


def each(option: str, value: T | Mapping[str, T] | None, names: Collection[str]) -> dict[str, T]:
    """The option's value for every variable that has one. A misspelt name is refused."""
    if not isinstance(value, Mapping):
        return {} if value is None else dict.fromkeys(names, value)
    if set(value) == {EVERY}:
        return dict.fromkeys(names, value[EVERY])
    require_known(option, value, names)
    return dict(value)


def require_known(option: str, given: Iterable[str], names: Collection[str]) -> None:
    for name in given:
        if name not in names:
            close = nearest(name, names)
            raise InputError(
                option,
                f"'{name}' is not among the variables being smoothed ({listing(names)})",
                f"Write '{close}' if you meant that" if close else "Use the analysis's names",
            )
