"""Where one kind of field is stored, and how to read it when the files do not say."""

import os
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictInt, field_validator

from resmooth.options.base import Model, Names, Whole, as_list
from resmooth.options.quantities import Duration, PositiveDuration
from resmooth.storage import unchained, without_secrets


class TimeSpec(Model):
    """Where a file's time is. The text `path`, or a variable's name, is short for it."""

    variable: str | None = Field(default=None, description="The variable that holds the time")
    attribute: Names = Field(
        default=(),
        description="A global attribute, or several holding year, month, day and seconds",
    )
    path: bool | str = Field(default=False, description="true, or a pattern such as an_%Y%m%d_%H")
    format: Literal["YYYYMMDD.HHMMSS", "YYYYMMDD.fraction"] | None = Field(
        default=None, description="How a number spells a date"
    )
    units: str | None = Field(default=None, description="Replaces the variable's own time units")
    calendar: str | None = Field(default=None, description="Replaces the variable's own calendar")

    @classmethod
    def _expand(cls, value: Any) -> Any:
        if isinstance(value, str):
            return {"path": True} if value == "path" else {"variable": value}
        return value


Time = Annotated[TimeSpec, BeforeValidator(TimeSpec._expand, json_schema_input_type=str | TimeSpec)]


class Reading(Model):
    """What a source's files leave unsaid."""

    time: Time | None = Field(default=None, description="Where the time is")
    offset: Duration | None = Field(default=None, description="Added to every time, such as -12h")
    record: Whole | None = Field(
        default=None, description="The one record of each file to use, from 0"
    )
    select: dict[str, StrictInt | str] = Field(
        default={},
        description="One entry of a dimension, by position from 0 or by its label as text",
    )
    accumulate: PositiveDuration | None = Field(
        default=None, description="The records are tendencies: sum them over windows of this length"
    )
    units: str | None = Field(default=None, description="Replaces the fields' own units")
    missing: Annotated[tuple[float, ...], BeforeValidator(as_list)] = Field(
        default=(), description="Stored values that mean missing although the file does not say so"
    )
    missing_above: float | None = Field(
        default=None, gt=0, description="Larger magnitudes mean missing"
    )
    zero_is_missing: bool | None = Field(
        default=None, description="Whether a stored 0 means missing"
    )
    valid_range: Literal["apply", "ignore"] | None = Field(
        default=None, description="Whether values outside a declared valid range are missing"
    )
    trust_grid: bool | None = Field(
        default=None, description="Pair points by index, whatever coordinates say"
    )


class Source(Reading):
    """Files and the variables to take from them. `path#name,name` is short for it.

    Args:
        path, names: A file, glob, folder, Zarr store or URL, or several; and their variables.
        time, offset: Where the time is, and a duration to add to it.
        record, select: The one record of each file, and entry of other dimensions, to take.
        accumulate, units: The window over which to sum tendencies; units to replace the file's.
        missing, missing_above, zero_is_missing, valid_range: What marks a missing value.
        trust_grid: Pair points by index, whatever the coordinates say.

    Example:
        >>> resmooth.Source(path="inc/*.nc#bckint,bckins", offset="12h").names
        ('bckint', 'bckins')
    """

    path: str | tuple[str, ...] = Field(
        description="A file, glob, folder, Zarr store or URL, or a list of them"
    )
    names: Names = Field(default=(), description="Variables, paired by position across sources")

    @classmethod
    def _expand(cls, value: Any) -> Any:
        if isinstance(value, os.PathLike | str | list | tuple):
            value = {"path": value}
        if not isinstance(value, Mapping):
            return value
        path = value.get("path")
        if isinstance(path, list | tuple):
            return {**value, "path": [_text(part) for part in path]}
        if not isinstance(path := _text(path), str):
            return value
        head, mark, tail = path.rpartition("#")
        # A name may hold its group's, as in `obs.nc#ObsValue/t`, and a folder's name a `#`.
        is_names = not _is_file_name(tail) and (
            "/" not in tail or _is_file_name(head.rstrip()) or head.endswith("*")
        )
        if mark and not value.get("names") and is_names:
            return {**value, "path": head.rstrip(), "names": tail or ()}
        return {**value, "path": path}

    @field_validator("path", "names")
    @classmethod
    def _nothing_empty(cls, value: Any, info: Any) -> Any:
        parts = as_list(value) if value or info.field_name == "names" else [""]
        if any(not part.strip() or "\0" in part for part in parts):
            raise ValueError("must not be empty or hold a NUL character")
        return value

    @property
    def paths(self) -> tuple[str, ...]:
        return (self.path,) if isinstance(self.path, str) else self.path

    @property
    def label(self) -> str:
        return without_secrets(self.paths[0]) + (" ..." if len(self.paths) > 1 else "")

    def with_paths(self, change: Callable[[str], str]) -> Self:
        paths = tuple(link + change(file) for link, file in map(unchained, self.paths))
        path = paths[0] if isinstance(self.path, str) else paths
        return self.model_copy(update={"path": path})

    def with_defaults(self, defaults: Reading) -> Self:
        unset = {
            key: getattr(defaults, key)
            for key in Reading.model_fields
            if getattr(self, key) in (None, (), {})
        }
        return self.model_copy(update=unset)


def _text(path: Any) -> Any:
    return os.fspath(path) if isinstance(path, os.PathLike) else path


def _is_file_name(tail: str) -> bool:
    """Whether a `#` belongs to the file's name, as in `run#2.nc`."""
    suffixes = (
        "nc nc4 cdf zarr gz h5 hdf5 he5 hdf zip json parq parquet icechunk grib grib2 grb grb2"
    )
    return tail.lower().endswith(tuple(f".{suffix}" for suffix in suffixes.split()))


SourceLike = Annotated[
    Source, BeforeValidator(Source._expand, json_schema_input_type=str | list[str] | Source)
]
