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
from resmooth.gains.protocol import Array, Batch, Block, Cost, Geometry, Mapper, Smoothed
from resmooth.gains.regression import Regression, pull_back
from resmooth.kernels.portable import clip
from resmooth.options.base import Whole, option

_USUAL_RADIUS, _TRUSTED_MEMBERS = 4, 10


class Members(protocol.Gain):
    class Options(protocol.MethodOptions):
        """With --gain members"""

        patch: Annotated[Whole, Field(ge=0, le=12)] | Literal["all"] | None = option(
            "N|all", "Radius of the regression in points, or all. Default: 4"
        )
        periodic: bool | None = option("", "Whether patches wrap round in x. Default: if global")
        damping: float | None = option("D", "Of the regression. Default: 0.95", ge=0, le=1)
        ridge: float | None = option("R", "Added to its diagonal. Default: 0.02", ge=0, le=100)
        member_dim: str | None = option("NAME", "The members' dimension, if not recognised")
        write_members: bool = option("", "Also write <name>_members", False)

    name = "members"
    rank = 1
    needs = ("members",)
    looks_ahead = ("forecast_members",)

    def __init__(
        self,
        options: Any,
        variables: Sequence[protocol.StateVariable],
        grids: Sequence[Geometry],
        schedule: protocol.Schedule,
    ) -> None:
        super().__init__(options, variables, grids, schedule)
        self.count = variables[0].member_count
        self.carried = self.count if options.uncertainty or options.write_members else 1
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

    @classmethod
    def objection(cls, options: Any, given: Collection[str]) -> str | None:
        clash = {"increments", "lag", "iau"}.intersection(given)
        if options.gain == cls.name:  # Where `auto` finds members, it passes over any spreads.
            clash |= {
                key for key in given if "_sd" in key or key.endswith(("variance", "increments"))
            }
        wanted = "gain: members takes analysis and forecast members"
        return f"{wanted}, and no {min(clash)}" if clash else None

    @classmethod
    def is_asked_for(cls, options: Any) -> bool:
        return bool(options.write_members)

    def describe(self, number: int) -> str:
        regression, reach = self.regressions[number], "the whole state"
        if not self.joins_variables:
            over = " and ".join(self.variables[number].dims[axis] for axis in regression.axes)
            reach = f"{regression.radius} points around{f' in {over}' * bool(over)}"
        return f"{self.count} members, regressed on {reach}{' (periodic)' * regression.periodic}"

    def products(self, number: int) -> list[str]:
        return super().products(number) + ["members"] * self.options.write_members

    def whole_axes(self, number: int) -> Collection[int]:
        return self.regressions[number].axes

    def cost(self, number: int, block_points: int) -> Cost:
        variable, regression = self.variables[number], self.regressions[number]
        working = self.count * (16 + variable.dtype.itemsize) + 24 * self.carried + 48
        halo = (2 * (regression.radius or 0) + 1) * max(variable.shape, default=1)
        strip = min(regression.tile_points + halo, 4 * block_points)
        return Cost(8 * (self.carried + self.count), 0, working, 64 * self.count * strip)

    def warnings(self) -> list[str]:
        return [
            f"{self.count} members are a small sample for a regression: check the result against "
            "independent data, and consider a smaller --patch or --damping"
        ] * (self.count < _TRUSTED_MEMBERS)

    def start(self, blocks: list[Block]) -> list[Array]:
        """SI + I for each member, or only for their mean."""
        shape = blocks[0].shape if len(blocks) == 1 else (sum(one.points for one in blocks),)
        return [np.zeros((self.carried, *shape))]

    def step(
        self, carries: list[Array], batches: list[Batch], mapper: Mapper = map
    ) -> list[Callable[[], Smoothed]]:
        (carry,), regression = carries, self.regressions[batches[0].block.field]
        analysis = _joined([one.analysis_members for one in batches], 2)
        forecast = _joined([one.forecast_members for one in batches], 2)
        following = _joined([one.ahead("forecast_members") for one in batches], 2)
        increments = _joined([one.increments for one in batches], 1)
        corrections = np.zeros((len(analysis), *carry.shape))
        for t in reversed(range(len(analysis))):
            if batches[0].linked[t]:
                corrections[t] = pull_back(analysis[t], following[t], carry, regression, mapper)
            np.add(corrections[t], increments[t], out=carry)
            if len(carry) > 1:
                own = np.subtract(analysis[t], forecast[t], dtype=np.float64)
                own -= own.mean(axis=0)
                np.add(carry, own, out=carry, where=~np.isnan(own))
        ends = np.cumsum([one.block.points for one in batches])
        parts = np.split(corrections.reshape(*corrections.shape[:2], -1), ends[:-1], axis=2)
        return [partial(self._results, *pair) for pair in zip(batches, parts, strict=True)]

    def _results(self, batch: Batch, corrections: Array) -> Smoothed:
        variable, mean = self.variables[batch.block.field], np.asarray(batch.analysis)
        corrections = corrections.reshape(*corrections.shape[:2], *batch.block.shape)
        correction, bounds = corrections.mean(axis=1), variable.bounds or (None, None)
        result = Smoothed({"state": mean + correction}, float(np.abs(correction).max()))
        result.counts["clipped"] = clip(result.products["state"], *bounds)
        result.products["smoother_increment"] = result.products["state"] - mean
        if self.carried > 1:  # One missing member voids the point.
            members = batch.analysis_members + corrections + 0 * mean[:, None]
            variance = np.maximum(members.var(axis=1, ddof=1), variable.variance_floor or 0)
            clip(members, *bounds)
            result.products |= {"members": members, "sd": np.sqrt(variance)}
        return result


def _joined(arrays: list[Any], leading: int) -> Array:
    """Several variables' values as one state."""
    if len(arrays) == 1:
        return np.asarray(arrays[0])
    return np.concatenate([array.reshape(*array.shape[:leading], -1) for array in arrays], -1)
