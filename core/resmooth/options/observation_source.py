"""A source of observations, and what its files may leave unsaid."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, FiniteFloat, field_validator

from resmooth.options.base import as_list
from resmooth.options.source import Source


class ObservationSource(Source):
    """Files of observations, and the values to take from them, as in `obs.nc#thetao=TEMP`."""

    date_order: Literal["dmy", "mdy"] | None = Field(
        default=None, description="For CSV dates such as 01/02/2020"
    )
    decimal: Literal["point", "comma"] | None = Field(
        default=None, description="For CSV numbers such as 1,234"
    )
    flags: Literal["obey", "ignore"] | None = Field(
        default=None, description="Whether to heed the file's marks of quality and of use"
    )
    good_flags: Annotated[tuple[int, ...], BeforeValidator(as_list)] = Field(
        default=(), description="The quality flags that mean good, where the file does not say"
    )
    withheld: bool | None = Field(
        default=None, description="Score against all good values, even those marked as assimilated"
    )
    vertical: str | None = Field(
        default=None, description="The column that holds depth, height or pressure, or none"
    )
    level_depths: tuple[FiniteFloat, ...] = Field(
        default=(), description="Of the analysis's levels, in metres, where it does not say"
    )
    level_pressures: tuple[FiniteFloat, ...] = Field(default=(), description="The same, in hPa")
    surface_layer: float = Field(
        default=10, ge=0, description="Metres within which a value observes a field with no levels"
    )
    salinity: float | None = Field(
        default=None, ge=0, le=50, description="To convert temperatures that come without one"
    )

    @field_validator("level_depths", "level_pressures")
    @classmethod
    def _in_order(cls, levels: tuple[float, ...]) -> tuple[float, ...]:
        ordered = tuple(sorted(set(levels), key=abs))
        if levels not in (ordered, ordered[::-1]):
            raise ValueError("must rise or fall from each level to the next")
        return levels

    @classmethod
    def _expand(cls, value: Any) -> Any:
        return dict(value) if type(value) is Source else super()._expand(value)


def _several(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [] if value is None else [value]


_ONE = str | ObservationSource
ObservationSourceLike = Annotated[
    ObservationSource,
    BeforeValidator(ObservationSource._expand, json_schema_input_type=_ONE | list[str]),
]
ObservationSources = Annotated[
    tuple[ObservationSource, ...],
    BeforeValidator(_several, json_schema_input_type=_ONE | list[_ONE]),
]
