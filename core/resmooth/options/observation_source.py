"""A source of observations, and what its files may leave unsaid."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from resmooth.options.source import Source


class ObservationSource(Source):
    """Files of observations, and the values to take from them."""

    date_order: Literal["dmy", "mdy"] | None = Field(
        default=None, description="For CSV dates such as 01/02/2020"
    )
    decimal: Literal["point", "comma"] | None = Field(
        default=None, description="For CSV numbers such as 1,234"
    )

    @classmethod
    def _expand(cls, value: Any) -> Any:
        return dict(value) if type(value) is Source else super()._expand(value)


def _several(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [] if value is None else [value]


_ONE = str | ObservationSource
ObservationSources = Annotated[
    tuple[ObservationSource, ...],
    BeforeValidator(_several, json_schema_input_type=_ONE | list[_ONE]),
]
