"""The shape of a convention: what one assimilation system's files mean."""

from typing import Literal

from pydantic import Field

from resmooth.options.base import Model, Names
from resmooth.options.source import Reading, Time


class Spread(Model):
    """How to get from a stored mean to its stored uncertainty."""

    kind: Literal["sd", "variance"] = "sd"
    select: dict[str, int | str] = Field(default={}, description="Another entry of a dimension")
    rename: tuple[str, str] | None = Field(default=None, description="Old and new part of the name")
    file: tuple[str, str] | None = Field(
        default=None, description="Old and new part of the file name"
    )


class Convention(Model):
    """Defaults for reading one system's archives. Whatever a source itself says comes first.

    Args:
        name, recognise_variables, recognise_attributes, recognise_files: How it is known.
        pairs, leave_out, not_increments, skip_files: Which variables and files go together.
        times, unset_time, pair: Where the times are, and how cycles pair.
        analysis, increments, forecast, records, spread: Defaults for reading each source.

    Example:
        >>> resmooth.Convention(pairs={"dT": "thetao,toce"}).pairs
        {'dT': ('thetao', 'toce')}
    """

    name: str = "custom"
    recognise_variables: Names = Field(default=(), description="Patterns; one match recognises it")
    recognise_attributes: dict[str, str] = Field(
        default={}, description="Patterns for global attributes; one match recognises it"
    )
    recognise_files: Names = Field(default=(), description="Patterns; one match recognises it")
    pairs: dict[str, Names] = Field(
        default={}, description="For each increment's name, the analysis names it may belong to"
    )
    leave_out: Names = Field(
        default=(), description="Patterns for fields that are taken only by name"
    )
    not_increments: Names = Field(
        default=(), description="Fields in increment files that are states"
    )
    skip_files: Names = Field(default=(), description="Patterns for files that loose globs catch")
    times: tuple[Time, ...] = Field(default=(), description="Places to look for the time first")
    unset_time: str | None = Field(
        default=None, description="The date that the system writes where it does not know the time"
    )
    analysis: Reading = Field(default_factory=Reading)
    increments: Reading = Field(default_factory=Reading)
    forecast: Reading = Field(default_factory=Reading)
    records: tuple[int, int] | None = Field(
        default=None,
        description="Records of the analysis and the forecast where one file holds both",
    )
    spread: Spread | None = None
    pair: Literal["time", "window"] | None = None
