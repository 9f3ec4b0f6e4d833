"""What both readers give, and how columns are recognised."""

import re
from abc import ABC, abstractmethod

import numpy as np

from resmooth.archive.time.clock import Clock

_ALIASES = {
    "time": r"(valid|obs)?_?(time|date|date_?time|time_?stamp)(_utc)?|juld",
    "y": r"lat|latitude|nav_lat",
    "x": r"lon|long|lng|longitude|nav_lon",
    "z": r"depth\w?|z|lev|level|pres|pressure|height",
}


def plain_name(heading: str) -> tuple[str, str]:
    """`Depth (m)` as ("depth", "m")."""
    match = re.fullmatch(r"(.*?)\s*(?:[(\[](.*)[)\]])?", heading.strip().lstrip("#").strip(), re.S)
    assert match
    return re.sub(r"[\s/-]+", "_", match[1].lower()), (match[2] or "").strip()


def means(name: str, role: str) -> bool:
    return re.fullmatch(_ALIASES[role], name) is not None


class Table(ABC):
    """Columns go by their plain names. `values` is the column that the others must match."""

    label: str
    units: dict[str, str]
    """Of every column; empty where they are not stated."""

    def column_for(self, role: str) -> str | None:
        return next((name for name in self.units if means(name, role)), None)

    @abstractmethod
    def numbers(self, name: str, values: str) -> np.ndarray:
        """NaN where missing."""

    @abstractmethod
    def ticks(self, clock: Clock, values: str) -> np.ndarray:
        """As floats, with NaN where missing."""
