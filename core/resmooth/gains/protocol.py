"""The questions that the rest of resmooth asks a gain, and the arrays that it hands one.

Time is the first axis of every array, then any members, then the variable's own axes.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self

import numpy as np

from resmooth.gains.decay import DecayRule
from resmooth.options.base import Model, Whole, option
from resmooth.options.decay import Kind
from resmooth.options.per_variable import Bounds

Array = np.ndarray
Need = Literal["analyses", "spreads", "members", "departures"]
Mapper = Callable[[Callable[[Any], None], Iterable[Any]], Iterable[None]]
"""Like `map`, on whatever threads there are to spare."""


class MethodOptions(Model):
    """Method"""

    motion: bool | None = option(
        "", "Carry the correction along the archive's motion. Default: only with --gain auto"
    )
    lag: Whole | None = option("N", "Use only the next N cycles", ge=0)
    iau: Literal["mean", "end"] | None = option(
        "mean|end", "Increments were added gradually; the state is the window's mean or end"
    )
    iau_steps: Whole | None = option("N", "Model steps in a window mean", ge=1)
    uncertainty: bool = option("", "Write <name>_sd where the sources allow it", True)
    write_increment: bool = option("", "Also write <name>_smoother_increment", False)

    @property
    def _share_held(self) -> float:
        """How much of its own increment a stored state holds."""
        if self.iau != "mean":
            return 1
        return 0.5 if self.iau_steps is None else (self.iau_steps + 1) / (2 * self.iau_steps)


@dataclass(frozen=True, eq=False, kw_only=True)
class StateVariable:
    """One variable to smooth."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    level_axis: int | None
    dtype: np.dtype[Any]
    member_count: int
    """1 unless the gain needs members."""
    has_spreads: bool
    decay: DecayRule | None
    """What the job gives for this variable under one of the gain's `decays`."""
    bounds: Bounds | None
    variance_floor: float | None
    wrap: tuple[float, float] | None = None
    """The range of a direction. A gain gets its increments the shorter way round."""

    @property
    def points(self) -> int:
        return math.prod(self.shape)


class Geometry(Protocol):
    """What a gain that looks sideways may ask of a variable's grid."""

    @property
    def positions(self) -> tuple[Array, Array] | None:
        """Latitude and longitude, shaped to broadcast over the grid."""

    @property
    def is_unstructured(self) -> bool: ...

    def horizontal_axes(self) -> list[int]: ...

    def wraps_round(self, number: int) -> bool: ...


@dataclass(frozen=True)
class Schedule:
    """Steps are the analysis times, and the times of any increments that lie between them."""

    is_output: Array
    is_cycle: Array
    cycles_to_next: Array
    ticks_to_next: Array

    @property
    def year(self) -> float:
        """In ticks; 0 without a calendar."""
        return 0

    @cached_property
    def linked(self) -> Array:
        """Whether the next step's forecast started from this one: not at a hole, or at the end."""
        return np.r_[self.cycles_to_next[:-1] == 1, False]

    @cached_property
    def linked_cycles(self) -> Array:
        """Likewise from each cycle to the next, whatever analyses lie between."""
        linked, place = np.zeros(len(self.is_cycle), bool), np.r_[0, np.cumsum(self.cycles_to_next)]
        cycles = np.flatnonzero(self.is_cycle)
        linked[cycles[:-1]] = np.diff(place[cycles]) < 1.5
        return linked

    @cached_property
    def absent_cycles(self) -> Array:
        """How many cycles fall due after each step, up to the next, and have no step."""
        place = np.r_[0, np.cumsum(self.cycles_to_next[:-1])]
        due = np.diff(np.floor(place - place[self.is_cycle.argmax()] + 1e-6))
        return np.r_[due - self.is_cycle[1:], 0].clip(0).astype(int)

    @cached_property
    def cycle_lengths(self) -> Array:
        """That of the cycle that each step starts in, over their mean."""
        lengths = self.ticks_to_next / self.cycles_to_next
        return np.round(lengths / (lengths[:-1].mean() if len(lengths) > 1 else lengths), 3)


class Block(NamedTuple):
    """A box of the variable with the number `field`."""

    field: int
    box: tuple[slice, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.box)

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    def part_of(self, values: Array) -> Array:
        """Of an array that broadcasts over time and the whole grid."""
        parts = zip(self.box, values.shape[1:], strict=True)
        return values[:, *(part if size > 1 else slice(None) for part, size in parts)]


@dataclass
class Batch:
    """Some consecutive steps of one block. Of an ensemble, `analysis` is the mean.

    NaN marks missing, but `Gain.step` is given increments with 0 in its place.
    """

    block: Block
    steps: slice
    is_cycle: Array
    """False at analyses that lie between two increments."""
    cycles_to_next: Array
    ticks_to_next: Array
    linked: Array
    increments: Array
    analysis: Array | None = None
    """May be left unread, unless the gain needs "analyses" or results are wanted."""
    analysis_variance: Array | None = None
    forecast_variance: Array | None = None
    variance_increments: Array | None = None
    analysis_members: Array | None = None
    forecast_members: Array | None = None
    decay: DecayRule | None = None
    following: dict[str, Array] = field(default_factory=dict)

    def row(self, row: int) -> "Batch":
        """One step as a batch of its own."""
        part, start = slice(row, row + 1), self.steps.start + row
        own: dict[str, Any] = {k: v[part] for k, v in vars(self).items() if isinstance(v, Array)}
        if row + 1 < len(self.increments):
            own["following"] = {
                key: getattr(self, key)[row + 1 : row + 2] for key in self.following
            }
        if self.decay and len(values := np.asarray(self.decay.values)) > 1:
            own["decay"] = replace(self.decay, values=values[part])
        return replace(self, steps=slice(start, start + 1), **own)

    def ahead(self, name: str) -> Array:
        """An array that the gain `looks_ahead` at, one step later; NaN past the end."""
        own = getattr(self, name)
        last = self.following[name]
        return np.concatenate([own[1:], last]) if len(own) > 1 else last


class Departures(NamedTuple):
    """Some assimilated observations of one variable. `fractions` are positions in indices."""

    field: int
    steps: Array
    fractions: Array
    innovations: Array
    """y - H F"""
    increments: Array
    """H A - H F"""
    earlier: Array
    """H I at the same place, of a cycle shortly before."""


@dataclass
class Smoothed:
    products: dict[str, Array]
    """By kind, as `Gain.products` lists them."""
    largest_correction: float
    counts: Counter[str] = field(default_factory=Counter)

    @classmethod
    def joined(cls, parts: list["Smoothed"]) -> "Smoothed":
        if len(parts) == 1:
            return parts[0]
        return cls(
            {
                kind: np.concatenate([one.products[kind] for one in parts])
                for kind in parts[0].products
            },
            max(one.largest_correction for one in parts),
            sum((one.counts for one in parts), Counter()),
        )


class Cost(NamedTuple):
    """Bytes for each point carried, point estimated, value stepped and mapped thread; and once."""

    carried: int
    estimated: int
    working: int
    mapped: int = 0
    shared: int = 0


class Estimator(Protocol):
    """Sees one block's batches in a first pass, latest first."""

    def add(self, batch: Batch) -> None: ...

    def sums(self) -> Array:
        """Shaped alike for every block of a variable, as they are added up for `Gain.conclude`."""


class Gain(ABC):
    """One way to take the correction back a cycle, set up for the variables of one archive.

    It is sent to every worker, and shared by threads: what changes in a sweep is in the carries.
    """

    name: ClassVar[str | None]
    Options: ClassVar[type[MethodOptions]]
    """Its keys become a job's, and the command line's."""
    decays: ClassVar[dict[str, Kind]] = {}
    """Those of its options that take gamma's forms."""
    rank: ClassVar[int] = 0
    """`--gain auto` takes the lowest whose needs are met, and never one with 0."""
    needs: ClassVar[tuple[Need, ...]] = ()
    steps_within_cycles: ClassVar[bool] = False
    """Whether it can smooth analyses that come more often than increments."""

    is_pointwise = False
    """Whether its step is affine at each point, so that space and time split exactly."""
    looks_ahead: tuple[str, ...] = ()
    """The arrays of a batch that its step takes from the next cycle."""
    judges_bias = False
    """Whether it decides for itself, in `removes_bias`, to leave the increments' time mean out."""
    joins_variables = False
    """Whether one step must hold the blocks of every variable."""
    streams = False
    """If so: whether they may instead come one by one, a step at a time, to the same carries."""
    reach: int | None = None
    """How many cycles back a change is felt. With a limit, a sweep may start that far ahead."""
    found: list[Array]
    """Once fitted: what `conclude` gave."""

    def __init__(
        self,
        options: Any,
        variables: Sequence[StateVariable],
        grids: Sequence[Geometry],
        schedule: Schedule,
    ) -> None:
        self.options, self.variables, self.schedule = options, variables, schedule

    @classmethod
    def objection(cls, options: Any, given: Collection[str]) -> str | None:
        """Why it cannot run with these options, of which the keys `given` are set."""
        return None

    @classmethod
    def is_asked_for(cls, options: Any) -> bool:
        """Whether the options leave `--gain auto` no other choice."""
        return False

    @classmethod
    def unsuited(
        cls, options: Any, variables: Sequence[StateVariable], grids: Sequence[Geometry]
    ) -> tuple[str, str] | None:
        """Why it cannot run on these grids, and the remedy."""
        return None

    def choices(self) -> dict[str, Any]:
        """The keys that say in full what `--gain auto` chose, if it chose this."""
        return {"gain": self.name}

    @abstractmethod
    def describe(self, number: int) -> str | None:
        """How the variable with this number is smoothed."""

    def products(self, number: int) -> list[str]:
        with_sd = self.variables[number].has_spreads or "members" in self.needs
        kinds = ["state"] + ["sd"] * (with_sd and self.options.uncertainty)
        return kinds + ["smoother_increment"] * self.options.write_increment

    def whole_axes(self, number: int) -> Collection[int]:
        """The axes that no block may cut."""
        return ()

    @abstractmethod
    def cost(self, number: int, block_points: int) -> Cost: ...

    def warnings(self) -> list[str]:
        """What can be said before any value is read."""
        return []

    def estimates(self, number: int) -> bool:
        """Whether it needs a first pass over this variable. If so, it needs an `estimator`."""
        return False

    def takes_directions(self, number: int) -> bool:
        """Not if it does sums on the analyses themselves, which jump where they wrap."""
        return not (self.estimates(number) or {"analyses", "departures"}.intersection(self.needs))

    def estimator(self, block: Block) -> Estimator:
        raise NotImplementedError

    def samples_of(self, block: Block, steps: slice) -> bool:
        """Whether its estimator needs to see these."""
        return True

    def observe(self, departures: Departures) -> Array:
        """If it needs them: sums to add to its estimators'."""
        raise NotImplementedError

    def conclude(self, sums: list[Array]) -> list[Array]:
        """Called once with each variable's sums. What it gives is stored, for every task."""
        return sums

    def fitted(self, found: list[Array]) -> Self:
        fitted = copy.copy(self)
        fitted.found = found
        return fitted

    def findings(self, number: int) -> tuple[dict[str, Any], list[str]]:
        """Once fitted: what was estimated, as JSON values and lines `in_words`; and any doubts."""
        return {}, []

    def removes_bias(self, number: int) -> bool:
        return False

    def decay_field(self, batch: Batch) -> Array | None:
        """If it needs departures: the gamma that they gave, shaped to broadcast over the batch."""
        return None

    def displacements(self, block: Block) -> Callable[[Batch], Array] | None:
        """If it follows the motion: what gives that along y and x, for batches latest first."""
        return None

    @abstractmethod
    def start(self, blocks: list[Block]) -> list[Any]:
        """Carries after the last cycle. Each has `copy`; with no `reach`, they act as arrays."""

    @abstractmethod
    def step(
        self, carries: list[Any], batches: list[Batch], mapper: Mapper = map
    ) -> list[Callable[[], Smoothed]]:
        """Take the carries back through the batches, in place.

        What is left to do for each batch's results is returned undone, since the next step
        waits for this one.
        """

    def absorb(self, carries: list[Any], batches: list[Batch]) -> list[Array]:
        """A step with no results. If pointwise, gives the share of each carry that is left."""
        self.step(carries, batches)
        return []
