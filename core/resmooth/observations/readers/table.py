"""Columns of any file, a slice of rows at a time, and how columns are recognised."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import cached_property
from typing import IO

import numpy as np

from resmooth.archive.formats.container import Variable
from resmooth.archive.time.clock import Clock
from resmooth.archive.time.file_times import clock_of
from resmooth.archive.time.series import require_same_clock
from resmooth.errors import InputError
from resmooth.options.observation_source import ObservationSource
from resmooth.options.source import TimeSpec

Opener = Callable[[], AbstractContextManager[IO[bytes]]]
"""Gives a text file's bytes from the start, unpacked."""
UNITS_IN_A_NAME = r"_(m|cm|km|ft|db|dbar|hpa|pa)"
_ALIASES = {
    "time": r"(valid|obs)?_?(time|date|date_?time|time_?stamp)(_utc)?|juld",
    "y": r"lat|latitude|nav_lat",
    "x": r"lon|long|lng|longitude|nav_lon",
    "z": rf"(depth\w?|deph|z|lev|level|pres|pressure|height|altitude)({UNITS_IN_A_NAME})?",
}


def plain_name(heading: str) -> tuple[str, str]:
    """`Depth (m)` as ("depth", "m")."""
    match = re.fullmatch(r"(.*?)\s*(?:[(\[](.*)[)\]])?", heading.strip().lstrip("#").strip(), re.S)
    assert match
    return re.sub(r"[\s/-]+", "_", match[1].lower()), (match[2] or "").strip()


def means(name: str, role: str) -> bool:
    return re.fullmatch(_ALIASES[role], name, re.I) is not None


def labelled(name: str, units: str) -> Variable:
    """A column that has no other attributes."""
    return Variable(name, (), (), np.dtype(float), {"units": units}, ())


def to_ticks(
    numbers: np.ndarray, column: Variable, spec: TimeSpec | None, clock: Clock, label: str
) -> np.ndarray:
    """As floats, with NaN where missing."""
    try:
        own = clock_of(column, spec)
        ticks = np.where(np.abs(numbers) * own.unit < 2.0**62, numbers, np.nan)
        if own.months:
            ticks[~np.isnan(ticks)] = own.ticks(ticks[~np.isnan(ticks)])
        else:
            ticks = own.epoch + np.rint(ticks * own.unit)
    except ValueError as error:
        raise InputError(
            label,
            f"'{column.name}' gives no times ({error})",
            "Correct its units, or give them under the source's `time` key",
        ) from None
    earliest = int(np.fmin.reduce(ticks, initial=0))
    require_same_clock(column.name, label, own, "the analysis", clock, earliest)
    return ticks


class Rows(ABC):
    """A slice of one column of values. Other columns are spread to match it."""

    size: int

    @abstractmethod
    def numbers(self, name: str, *, are_values: bool = False) -> np.ndarray:
        """NaN where missing. The source's keys say what else is missing among values."""

    @abstractmethod
    def texts(self, name: str) -> np.ndarray: ...

    @abstractmethod
    def codes(self, name: str) -> np.ndarray:
        """Flags as numbers, whether stored as numbers, digits or words."""

    @abstractmethod
    def ticks(self, column: Variable, clock: Clock) -> np.ndarray:
        """As floats, with NaN where missing."""

    def index(self, dim: str, size: int) -> np.ndarray | None:
        """Each row's place along a dimension of the values, if they have one like it."""
        return None


class Table(ABC):
    label: str
    source: ObservationSource
    columns: dict[str, Variable]

    @cached_property
    def _by_plain_name(self) -> dict[str, str]:
        return {plain_name(name)[0]: name for name in reversed(self.columns)}

    def find(self, *names: str) -> str | None:
        """The first that there is, in any case of letters."""
        found = (
            n if n in self.columns else self._by_plain_name.get(plain_name(n)[0]) for n in names
        )
        return next(filter(None, found), None)

    def reaches(self, name: str, values: str) -> bool:
        """Whether a column has an entry for each of these values."""
        return True

    @abstractmethod
    def slices(self, names: list[str]) -> Iterator[tuple[str, Rows]]:
        """All rows of each of these columns of values."""
