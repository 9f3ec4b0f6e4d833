"""One measured figure, the band that it must lie in, and how it compares with the literature."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

AGREEMENT = 0.12
"""A published figure counts as reproduced within this share of itself."""


class Band(NamedTuple):
    """The range in which a figure shows that the code behaves.

    Args:
        low, high, reason: Its ends, both included, and why they are there.

    Example:
        >>> from resmooth.validation import Band
        >>> Band(0, 1e-9, "only rounding").high
        1e-09
    """

    low: float
    high: float
    reason: str


NONE_LOST = Band(0, 0, "an archive with a run that blew up cannot be smoothed")


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """`passed` says whether the code behaves; `reproduced` whether the literature was matched.

    Args:
        experiment, quantity: Which experiment measured what.
        measured, published: Our figure, and the literature's if it has one. Ours is NaN if a run
            blew up, which never passes.
        band, reason: The lowest and highest figures that pass, and why the band is where it is.
        reproduced: None where there is nothing to compare with, or the run was too quick to say.

    Example:
        >>> from resmooth.validation import Measurement
        >>> about = dict(experiment="mine", quantity="RMSE", reason="a guess", reproduced=False)
        >>> Measurement(measured=0.3, published=0.2, band=(0.1, 0.4), **about).passed
        True
    """

    experiment: str
    quantity: str
    measured: float
    published: float | None
    band: tuple[float, float]
    reason: str
    reproduced: bool | None

    @property
    def passed(self) -> bool:
        return self.band[0] <= self.measured <= self.band[1]

    def to_dict(self) -> dict[str, Any]:
        return {
            "experiment": self.experiment,
            "quantity": self.quantity,
            "measured": self.measured if math.isfinite(self.measured) else None,
            "published": self.published,
            "band": list(self.band),
            "reason": self.reason,
            "passed": self.passed,
            "reproduced": self.reproduced,
        }
