"""What every reader gives, whatever the file's format."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from resmooth.archive.time.clock import Clock

BATCH_ROWS = 250_000
FLAGGED = "flagged as bad"
REJECTED = "rejected by the filter"

Measure = Literal[
    "depth", "height", "distance", "sea pressure", "air pressure", "pressure", "level", "unknown"
]
"""A distance runs whichever way the analysis's levels do. A level is the model's, from 1."""


@dataclass(frozen=True)
class Quantity:
    """One column of values, or one type of observation."""

    name: str
    alias: str = ""
    """A shorter name that users may give."""
    standard_name: str = ""
    kinds: frozenset[str] = frozenset()
    """What it may be, among `meanings.KINDS`."""
    variety: str = ""
    """Such as "potential", where the file or its format states it."""


@dataclass(frozen=True)
class Coordinate:
    name: str
    values: np.ndarray
    units: str = ""
    measure: Measure = "unknown"


@dataclass
class Batch:
    """Observations of one quantity, in the file's units. NaN stands for missing."""

    quantity: Quantity
    values: np.ndarray
    units: str
    ticks: np.ndarray
    latitude: np.ndarray | None = None
    longitude: np.ndarray | None = None
    verticals: list[Coordinate] = field(default_factory=list)
    """The best first. Each row takes the first that it has and that the levels can use."""
    at_surface: np.ndarray | None = None
    along: dict[str, Coordinate] = field(default_factory=dict)
    """Columns named like the analysis's dimensions, by dimension."""
    indices: dict[str, np.ndarray] = field(default_factory=dict)
    """Positions from 0, by the analysis's dimension or by "x" and "y"."""
    on_ring: np.ndarray | None = None
    """From 0 to 1 round a one-dimensional model's domain."""
    innovations: np.ndarray | None = None
    increments: np.ndarray | None = None
    faults: dict[str, np.ndarray] = field(default_factory=dict)
    """Which rows the file's flags rule out, by reason."""
    assimilated: np.ndarray | None = None
    """None if the file does not tell."""
    is_presumed: bool = False
    """Whether `assimilated` only means that nothing marks them as withheld."""
    salinity: Callable[[], np.ndarray] | None = None
    """Practical salinity at the same points, read only if a conversion needs it."""

    def take(self, rows: np.ndarray) -> "Batch":
        return Batch(**_part(vars(self), rows))


def _part(value: Any, rows: np.ndarray) -> Any:
    """Not a closure: one that calls itself is a cycle, and would keep `rows` for long after."""
    if isinstance(value, Coordinate):
        return replace(value, values=value.values[rows])
    if isinstance(value, dict):
        return {key: _part(one, rows) for key, one in value.items()}
    if isinstance(value, list):
        return [_part(one, rows) for one in value]
    if callable(value):
        return lambda: value()[rows]
    return value[rows] if isinstance(value, np.ndarray) else value


@dataclass(frozen=True)
class Request:
    quantities: list[Quantity]
    clock: Clock
    sizes: dict[str, int]
    """Of the dimensions of the variables that the quantities belong to."""


class Reader(ABC):
    quantities: list[Quantity]
    has_types = False
    """Whether quantities are separate rows, so that several may observe one variable."""

    @abstractmethod
    def read(self, request: Request) -> Iterator[Batch]:
        """A batch lasts until the next is asked for."""
