"""Independent data to judge a smoother by."""

from typing import Any, Literal, Self

from pydantic import Field, ValidationError, model_validator

from resmooth.options.base import Model, refusal
from resmooth.options.observation_source import ObservationSource, ObservationSourceLike
from resmooth.options.source import SourceLike


class Evidence(Model):
    """Gridded fields or point observations that the reanalysis did not assimilate.

    Args:
        reference, observations: One of them: fields on the analysis's grid, or points.
        date_order, decimal: "dmy" or "mdy", and "point" or "comma", where a CSV is ambiguous.

    Example:
        >>> resmooth.Evidence(observations="withheld.csv#temp").observations.names
        ('temp',)
    """

    reference: SourceLike | None = Field(default=None, description="Fields on the analysis's grid")
    observations: ObservationSourceLike | None = Field(
        default=None, description="Files of observations; #variable=column picks the values"
    )
    date_order: Literal["dmy", "mdy"] | None = Field(
        default=None, description="For CSV dates such as 01/02/2020"
    )
    decimal: Literal["point", "comma"] | None = Field(
        default=None, description="For CSV numbers such as 1,234"
    )

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.reference and self.observations:
            raise ValueError("give a reference or observations, not both")
        return self

    def observation_sources(self) -> list[ObservationSource]:
        """The observations, if any, with `date_order` and `decimal` where they give none."""
        if (source := self.observations) is None:
            return []
        keys = {
            key: getattr(source, key) or getattr(self, key) for key in ("date_order", "decimal")
        }
        return [source.model_copy(update=keys)]

    @classmethod
    def parse(cls, data: Any, *, where: str = "evidence") -> Self:
        """From a mapping, or an `InputError`."""
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            raise refusal(where, error) from None
