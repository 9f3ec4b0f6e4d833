"""A backward regression on stored ensemble members: a local, damped ensemble RTS smoother.

For a point i take the patch of points j around it. Over the members, C is the covariance of the
forecasts at t+1 in the patch, and b their covariance with the analysis at i and t. Then

    (L * C + ridge diag(C)) w = l * b           L, l: a Gaspari-Cohn taper; * is elementwise
    SI_t(i) = damping sum_j w_j (SI_{t+1}(j) + I_{t+1}(j))

for the mean, and equally for each member.
"""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from resmooth.gains import protocol
from resmooth.gains.member_gain import MemberGain, MemberOptions
from resmooth.gains.protocol import Array, Batch, Block, Cost, Geometry, Mapper, Smoothed
from resmooth.gains.regression import Regression, pull_back
from resmooth.options.base import Whole, option

_USUAL_RADIUS = 4


class Members(MemberGain):
    class Options(MemberOptions):
        """With --gain members"""

        patch: Annotated[Whole, Field(ge=0, le=12)] | Literal["all"] | None = option(
            "N|all", "Radius of the regression in points, or all. Default: 4"
        )
        periodic: bool | None = option("", "Whether patches wrap round in x. Default: if global")
        damping: float | None = option("D", "Of the regression. Default: 0.95", ge=0, le=1)

    name = "members"
    rank = 2
    safer_options = "a smaller --patch or --damping"
    looks_ahead = ("forecast_members",)

    def __init__(
        self,
        options: Any,
        variables: Sequence[protocol.StateVariable],
        grids: Sequence[Geometry],
        schedule: protocol.Schedule,
    ) -> None:
        super().__init__(options, variables, grids, schedule)
        is_small = sum(one.points for one in variables) <= 2 * _USUAL_RADIUS + 1
        self.joins_variables = options.patch == "all" or (options.patch is None and is_small)
        self.regressions = list(map(self._regression, variables, grids))

    def _regression(self, variable: protocol.StateVariable, grid: Geometry) -> Regression:
        guards = self.options.model_dump(include={"damping", "ridge"}, exclude_none=True)
        if self.joins_variables:
            return Regression(None, tuple(range(len(variable.shape))), **guards)
        radius = _USUAL_RADIUS if self.options.patch is None else self.options.patch
        long = [number for number, size in enumerate(variable.shape) if size > 1]
        if not (radius and (axes := grid.horizontal_axes() or long[-1:])):
            return Regression(0, **guards)
        wraps = (
            grid.wraps_round(axes[-1]) if self.options.periodic is None else self.options.periodic
        )
        return Regression(radius, tuple(axes), wraps, **guards)

    def describe(self, number: int) -> str:
        regression, reach = self.regressions[number], "the whole state"
        if not self.joins_variables:
            over = " and ".join(self.variables[number].dims[axis] for axis in regression.axes)
            reach = f"{regression.radius} points around{f' in {over}' * bool(over)}"
        return f"{self.count} members, regressed on {reach}{' (periodic)' * regression.periodic}"

    def whole_axes(self, number: int) -> Collection[int]:
        return self.regressions[number].axes

    def cost(self, number: int, block_points: int) -> Cost:
        variable, regression = self.variables[number], self.regressions[number]
        working = self.count * (16 + variable.dtype.itemsize) + 24 * self.carried + 48
        halo = (2 * (regression.radius or 0) + 1) * max(variable.shape, default=1)
        strip = min(regression.tile_points + halo, 4 * block_points)
        return Cost(8 * (self.carried + self.count), 0, working, 64 * self.count * strip)

    def start(self, blocks: list[Block]) -> list[Array]:
        """SI + I for each member, or only for their mean."""
        shape = blocks[0].shape if len(blocks) == 1 else (sum(one.points for one in blocks),)
        return [np.zeros((self.carried, *shape))]

    def step(
        self, carries: list[Array], batches: list[Batch], mapper: Mapper = map
    ) -> list[Callable[[], Smoothed]]:
        (carry,), regression = carries, self.regressions[batches[0].block.field]
        analysis = _joined([one.analysis_members for one in batches], 2)
        following = _joined([one.ahead("forecast_members") for one in batches], 2)
        every = [np.zeros((len(analysis), self.carried, *one.block.shape)) for one in batches]
        ends = np.cumsum([one.block.points for one in batches])[:-1]
        for t in reversed(range(len(analysis))):
            if batches[0].linked[t]:
                pulled = pull_back(analysis[t], following[t], carry, regression, mapper)
                parts = np.split(pulled.reshape(self.carried, -1), ends, axis=1)
                for own, part in zip(every, parts, strict=True):
                    own[t] = part.reshape(own[t].shape)
            pairs = zip(batches, every, strict=True)
            carry[...] = _joined([self.changes(one, t, own[t]) for one, own in pairs], 1)
        return [partial(self.results, *pair) for pair in zip(batches, every, strict=True)]


def _joined(arrays: list[Any], leading: int) -> Array:
    """Several variables' values as one state."""
    if len(arrays) == 1:
        return np.asarray(arrays[0])
    return np.concatenate([array.reshape(*array.shape[:leading], -1) for array in arrays], -1)
