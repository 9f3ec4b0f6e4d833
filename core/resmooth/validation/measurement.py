"""One measured figure, the band that it must lie in, and how it compares with the literature."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

AGREEMENT = 0.12
"""A published figure counts as reproduced within this share of itself."""


class Band(NamedTuple):
    low: float
    high: float
    reason: str


NONE_LOST = Band(0, 0, "an archive with a run that blew up cannot be smoothed")


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """`passed` says whether the code behaves; `reproduced` whether the literature was matched."""

    experiment: str
    quantity: str
    measured: float
    """NaN if a run blew up, which never passes."""
    published: float | None
    band: tuple[float, float]
    reason: str
    """Why the band is where it is."""
    reproduced: bool | None
    """None where the literature has nothing to compare with, or the run was too quick to say."""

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
