"""The spellings of gamma, tau and rho: a value, a profile, a field, or one per variable."""

import os
import re
from collections.abc import Callable, Mapping
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from resmooth.options.base import Model
from resmooth.options.quantities import as_number, positive_duration
from resmooth.options.source import Source

Kind = Literal["gamma", "tau", "rho"]


class Profile(Model):
    """A decay that changes along one dimension, by default the vertical one.

    Args:
        values, at, along: One value for each level, or for each coordinate in `at`; the dimension.

    Example:
        >>> deeper = resmooth.Profile(values=(0.5, 0.8), at=(0, 1000))
        >>> resmooth.Job(analysis="an.nc", increments="inc.nc", gamma=deeper).gamma.at
        (0.0, 1000.0)
    """

    values: tuple[float | str, ...] = Field(min_length=1, description="One per level, or per `at`")
    at: tuple[float, ...] | None = Field(
        default=None, description="Coordinates of the values; linear between them, constant beyond"
    )
    along: str | None = Field(default=None, description="The dimension")

    @model_validator(mode="after")
    def _one_value_per_position(self) -> Self:
        if self.at is not None and not len(self.values) == len(self.at) == len(set(self.at)):
            raise ValueError("a profile needs one value for each of its distinct positions")
        return self


Setting = float | str | Profile | Source
Decay = Setting | dict[str, Setting]


def gamma_value(value: Any) -> float:
    number = as_number(value)
    if number is None or not 0 <= number < 1:
        raise ValueError(f"gamma must be a number from 0 up to but not including 1, not {value}")
    return number


def rho_value(value: Any) -> float:
    number = as_number(value)
    if number is None or not 0 <= number <= 1:
        raise ValueError(f"rho must be a number from 0 to 1, not {value}")
    return number


_SCALARS: dict[str, Callable[[Any], float | str]] = {
    "gamma": gamma_value,
    "tau": positive_duration,
    "rho": rho_value,
}


def parse_decay(value: Any, kind: Kind) -> Decay:
    if isinstance(value, str) and re.match(r"\s*[^\s=/#]+\s*=[^/]*($|,|#)", value):
        value = by_variable(value)
    if isinstance(value, Mapping) and value and not _is_one_setting(value):
        return {str(name): _setting(setting, kind) for name, setting in value.items()}
    return _setting(value, kind)


def by_variable(text: str) -> dict[str, str]:
    """`a=1,b=2,3` as {"a": "1", "b": "2,3"}."""
    pieces = re.split(r"(?:^|,)\s*([^\s=,/#]+)\s*=", text)
    settings = dict(zip(pieces[1::2], pieces[2::2], strict=True))
    if pieces[0].strip() or 2 * len(settings) != len(pieces) - 1:
        raise ValueError(f"'{text}' should name each variable once, as in name=value,name=value")
    return settings


def _is_one_setting(value: Mapping[Any, Any]) -> bool:
    return "path" in value or "values" in value or all(as_number(k) is not None for k in value)


def _setting(value: Any, kind: Kind) -> Setting:
    if isinstance(value, os.PathLike | Source):
        return Source.model_validate(value)
    if isinstance(value, str):
        if re.search(r"[#/*]|\.(nc4?|cdf|zarr)\s*$", value):
            return Source.model_validate(value)
        if re.fullmatch(r"\s*\d+,\d+\s*[a-z]*\s*", value):
            raise ValueError(f"'{value}' has a decimal comma; write it with a point")
        if ":" in value:
            pairs = [pair.partition(":") for pair in value.split(",")]
            value = {"at": [pair[0] for pair in pairs], "values": [pair[2] for pair in pairs]}
        elif "," in value:
            value = value.split(",")
    if getattr(value, "ndim", 0) == 1:
        value = list(value)
    if isinstance(value, list | tuple):
        value = {"values": value}
    elif isinstance(value, Profile):
        value = value.model_dump()
    if not isinstance(value, Mapping):
        return _SCALARS[kind](value)
    if "path" in value:
        return Source.model_validate(value)
    if "values" not in value:
        value = {"at": list(value), "values": list(value.values())}
    if not isinstance(value["values"], list | tuple):
        raise ValueError("a profile's values must be a list")
    return Profile.model_validate({**value, "values": [_SCALARS[kind](v) for v in value["values"]]})


def describe_setting(setting: Setting) -> str:
    if isinstance(setting, Source):
        return f"from {setting.label}"
    if isinstance(setting, Profile):
        return f"profile from {setting.values[0]} to {setting.values[-1]}"
    return str(setting)
