"""The ensemble RTS smoother, locally, in the members' space.

With y_j the forecast members' departures at t+1 and d_j = (SI + I)_{t+1} at the value j, both over
the forecast's spread there, and rho a Gaspari-Cohn taper around a centre:

    G = sum rho y_j y_j'      b = sum rho y_j d_j      w = (G + ridge trace(G) / (N - 1))^-1 b
    SI_t(i) = the analysis members' departures at i, times w interpolated to i

j runs over every variable and level. G and b are sums, so one plane at a time is enough.
"""

import math
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from resmooth.gains import protocol
from resmooth.gains.ensemble.group import Group, Placed
from resmooth.gains.ensemble.localisation import MemberSums, Sample
from resmooth.gains.ensemble.weights import Weights
from resmooth.gains.member_gain import MemberGain, MemberOptions
from resmooth.gains.protocol import Array, Batch, Block, Cost, Geometry, Mapper, Smoothed
from resmooth.gains.sphere import EARTH_KM, unit_vectors
from resmooth.options.base import as_names, option
from resmooth.options.per_variable import require_known
from resmooth.options.quantities import Distance, kilometres

_RIDGE = 0.05
_LARGEST_PLANE = 1 << 22
_FEWEST_PLACES = 16


def _groups(value: Any) -> Any:
    groups = value.split(";") if isinstance(value, str) else value
    groups = [as_names(one) for one in groups] if isinstance(groups, list | tuple) else groups
    names = [name for one in groups if isinstance(one, list | tuple) for name in one]
    if twice := {name for name in names if names.count(name) > 1}:
        raise ValueError(f"'{min(twice)}' is in more than one group")
    return groups


class Ensemble(MemberGain):
    class Options(MemberOptions):
        """With --gain ensemble"""

        localisation: Distance | None = option(
            "DISTANCE", "The taper's half-width, such as 1500km, or none. Default: estimated"
        )
        vertical_taper: Annotated[float, Field(gt=0, le=1e6)] | Literal["none"] | None = option(
            "LEVELS", "Its half-width in levels, or none. Default: a fifth of them, at least 1.5"
        )
        groups: Annotated[tuple[tuple[str, ...], ...], BeforeValidator(_groups)] | None = option(
            "NAMES", "Variables to keep apart from the rest, as in 'siconc,sithick;tas'"
        )

    name = "ensemble"
    rank = 1
    joins_variables = True
    streams = True
    safer_options = "a smaller --localisation or a larger --ridge"

    def __init__(
        self,
        options: Any,
        variables: Sequence[protocol.StateVariable],
        grids: Sequence[Geometry],
        schedule: protocol.Schedule,
    ) -> None:
        super().__init__(options, variables, grids, schedule)
        self.given = _half_width(options)
        names, named = [one.name for one in variables], options.groups or ()
        require_known("groups", [name for group in named for name in group], names)
        labels = [next((n for n, one in enumerate(named) if name in one), -1) for name in names]
        self.group_of = [list(dict.fromkeys(labels)).index(label) for label in labels]
        is_local = self.given != math.inf
        placed = [Placed.of(*pair, is_local) for pair in zip(variables, grids, strict=True)]
        height: Any = options.vertical_taper or (None if is_local else "none")
        self.groups = [
            Group(
                {n: one for n, one in enumerate(placed) if self.group_of[n] == group},
                math.inf if height == "none" else height,
            )
            for group in range(max(self.group_of) + 1)
        ]
        self.ridge = _RIDGE if options.ridge is None else options.ridge
        self.samples = [Sample(one, schedule, self.count) for one in self.groups if not self.given]

    @classmethod
    def is_asked_for(cls, options: Any) -> bool:
        own = options.localisation or options.vertical_taper or options.groups
        return bool(own) or super().is_asked_for(options)

    @classmethod
    def objection(cls, options: Any, given: Collection[str]) -> str | None:
        own = {"localisation", "vertical_taper", "groups"}.intersection(given)
        theirs = {"patch", "periodic", "damping", *["ridge"] * (not own)}.intersection(given)
        if theirs and options.gain == "auto":
            return f"{min(theirs)} goes with gain: members, and {min(own, default='this')} does not"
        return super().objection(options, given)

    @classmethod
    def unsuited(
        cls, options: Any, variables: Sequence[protocol.StateVariable], grids: Sequence[Geometry]
    ) -> tuple[str, str] | None:
        if _half_width(options) == math.inf:
            return None
        for variable, grid in zip(variables, grids, strict=True):
            known = unit_vectors(*np.broadcast_arrays(*grid.positions)) if grid.positions else None
            places = 0 if known is None else np.isfinite(known[..., 0]).sum()
            if places < (1 if options.localisation else _FEWEST_PLACES):
                lacks = "too few places" if places else "no latitudes and longitudes"
                return (
                    f"'{variable.name}' has {lacks} to localise by",
                    "Give --localisation none to regress on the whole state, or --gain members",
                )
        return None

    def describe(self, number: int) -> str:
        group, reach = self.groups[self.group_of[number]], "the whole state"
        if self.given != math.inf:
            size = f"of {self.given:g} km" if self.given else "that is estimated"
            reach = f"what is near, with a half-width {size}"
        if group.is_banded(number):
            reach += f", and of {group.half_height:g} levels"
        if len(self.groups) > 1:
            reach += f", among {', '.join(self.variables[n].name for n in group.placed)}"
        return f"{self.count} members, regressed on {reach}"

    def whole_axes(self, number: int) -> Collection[int]:
        axes, shape = (
            self.groups[self.group_of[number]].placed[number].axes,
            self.variables[number].shape,
        )
        return axes if self.count * math.prod(shape[n] for n in axes) <= _LARGEST_PLANE else ()

    def cost(self, number: int, block_points: int) -> Cost:
        variable, group = self.variables[number], self.groups[self.group_of[number]]
        working = self.count * (24 + variable.dtype.itemsize) + 32 * self.carried + 120
        shared = 150 * math.prod(variable.shape[axis] for axis in group.placed[number].axes)
        if self.samples:
            sample = self.samples[self.group_of[number]]
            shared += 8 * math.prod(sample.shape) * (2 + len(sample.levels(number)))
        if number == min(group.placed):
            centres = group.centres(self.given or group.least_estimate).count
            each = 8 * self.count * (self.count + 2 * self.carried)
            shared += centres * (len(group.vertical_taper) * each + 2000)
        return Cost(0, 0, working, 30_000_000, shared)

    def estimates(self, number: int) -> bool:
        return bool(self.samples)

    def samples_of(self, block: Block, steps: slice) -> bool:
        return self.samples[self.group_of[block.field]].has(block, steps)

    def estimator(self, block: Block) -> MemberSums:
        return MemberSums(self.samples[self.group_of[block.field]], block)

    def conclude(self, sums: list[Array]) -> list[Array]:
        """For each group, its half-width and whether the members showed it."""
        found = [
            one.half_width(sum((sums[n] for n in one.group.placed), np.zeros(one.shape)))
            for one in self.samples
        ]
        return [np.array(found)]

    def findings(self, number: int) -> tuple[dict[str, Any], list[str]]:
        km, is_shown = self.found[0][self.group_of[number]].tolist()
        doubt = (
            "the members' forecasts say nothing of their analyses a cycle before, so smoothing "
            "adds noise. Check that each member keeps its number from cycle to cycle"
        )
        return {"localisation_km": km, "in_words": [f"localisation {km:g}km"]}, [doubt] * (
            not is_shown
        )

    def _half_width(self, group: int) -> float:
        return self.given or float(self.found[0][group, 0])

    def start(self, blocks: list[Block]) -> list[Weights]:
        return [
            Weights(
                len(group.vertical_taper),
                group.centres(self._half_width(number)).count,
                self.count,
                self.carried,
            )
            for number, group in enumerate(self.groups)
        ]

    def step(
        self, carries: list[Weights], batches: list[Batch], mapper: Mapper = map
    ) -> list[Callable[[], Smoothed]]:
        steps = len(batches[0].increments)
        every = [np.zeros((steps, self.carried, *one.block.shape)) for one in batches]
        for t in reversed(range(steps)):
            for batch, corrections in zip(batches, every, strict=True):
                number = self.group_of[batch.block.field]
                self._step_block(number, carries[number], batch, t, corrections[t], mapper)
        return [partial(self.results, *pair) for pair in zip(batches, every, strict=True)]

    def _step_block(
        self, number: int, weights: Weights, batch: Batch, t: int, out: Array, mapper: Mapper
    ) -> None:
        assert batch.analysis_members is not None and batch.forecast_members is not None
        group, block, half_width = self.groups[number], batch.block, self._half_width(number)
        stencil = group.stencil(half_width, block)
        planes = [
            ((slice(None), *index), group.band(block.field, level))
            for index, level in group.placed[block.field].planes(block)
        ]
        for at, band in planes if batch.linked[t] else ():
            analysis = batch.analysis_members[t][at].reshape(self.count, -1)
            out[at] = weights.corrections(analysis, band, stencil, mapper).reshape(out[at].shape)
        changes = self.changes(batch, t, out)
        for at, band in planes:
            forecast = batch.forecast_members[t][at].reshape(self.count, -1)
            weights.gather(forecast, changes[at].reshape(self.carried, -1), band, stencil)
        weights.points_seen += block.points
        if weights.points_seen == sum(self.variables[n].points for n in group.placed):
            weights.solve(group.vertical_taper, group.centres(half_width).taper, self.ridge, mapper)

    def variance(self, batch: Batch, members: Array) -> Array:
        """Regressed locally, members lose about twice the variance that their mean's error does."""
        smoothed = super().variance(batch, members)
        if self.given == math.inf and not self.ridge:
            return smoothed
        return (smoothed + super().variance(batch, np.asarray(batch.analysis_members, float))) / 2


def _half_width(options: Any) -> float | None:
    """Beyond the far side of the Earth, it is none."""
    km = kilometres(options.localisation) if options.localisation else None
    return math.inf if km and km > math.pi * EARTH_KM else km
