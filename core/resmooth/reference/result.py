"""The one result that every method returns, and how a run that blows up is reported."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, ParamSpec

import numpy as np
from numpy.typing import NDArray

from resmooth.errors import ResmoothWarning
from resmooth.reference.checks import require
from resmooth.reference.linear_algebra import Array
from resmooth.reference.problem.system import System

Arguments = ParamSpec("Arguments")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """An estimate of the states at times 0 to K. What a method does not know is None.

    Time is the first axis, then runs if the system has them, then members, then variables.

    Args:
        method, system: The method's name, and the problem that it was given.
        mean, variance: Shape (K + 1, [runs], n).
        covariance, members: Shapes (K + 1, [runs], n, n) and (K + 1, [runs], N, n).
        forecast: For a cycling method, the backgrounds that its analyses corrected.
        filtered: For a smoother, the filter that it started from.
        window: Cycles in one assimilation window. Within one, `mean` uses observations to its end.
        details: Whatever else the method's docstring names.

    Example:
        >>> y = ref.Observation(ref.Network([0], 1), [7])
        >>> system = ref.System(ref.LinearModel([[1]]), [None, y], mean=[1], covariance=1)
        >>> ref.kalman_filter(system).increments[:, 0].round(6)
        array([0., 0., 3.])
    """

    method: str
    system: System
    mean: Array
    variance: Array | None = None
    covariance: Array | None = None
    members: Array | None = None
    forecast: "Result | None" = None
    filtered: "Result | None" = None
    window: int = 1
    details: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        lost = int(self.blown_up.sum())
        return f"<Result of {self.method}, shape {self.mean.shape}, runs blown up: {lost}>"

    @property
    def increments(self) -> Array:
        """Analysis minus forecast."""
        return self.mean - self.needs("forecast", "increments", "Take them from the filter").mean

    @property
    def errors(self) -> Array:
        """The mean minus the truth."""
        require(self.system.truth is not None, "errors", "there is no truth", "Give the System one")
        return self.mean - np.asarray(self.system.truth)

    @property
    def blown_up(self) -> NDArray[np.bool_]:
        """For each run, whether it left the finite numbers. Its scores are then NaN."""
        parts = [one for one in (self.mean, self.variance) if one is not None]
        return ~np.all([np.isfinite(one).all(axis=(0, -1)) for one in parts], axis=0)

    @property
    def window_ends(self) -> NDArray[np.intp]:
        """Time 0, and the times at which one window hands its analysis to the next."""
        return np.r_[0 : self.system.cycles : self.window, self.system.cycles]

    def needs(self, part: str, user: str, remedy: str) -> Any:
        """The attribute or detail called `part`, or an `InputError` if there is none."""
        value = self.details.get(part, getattr(self, part, None))
        require(value is not None, user, f"the result of {self.method} has no {part}", remedy)
        return value


def require_one_update(filtered: Result, user: str, remedy: str) -> None:
    once = filtered.window == 1 and not filtered.details.get("reuses_observations")
    cause = f"the analyses of {filtered.method} are not one update of each forecast"
    require(once, user, cause, remedy)


def reports_blow_ups(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Replace NumPy's stream of overflow warnings by one that counts the lost runs."""

    @wraps(method)
    def reporting(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            result = method(*args, **kwargs)
        lost = result.blown_up
        if lost.any():
            warnings.warn(
                f"{result.method}: {lost.sum()} of {lost.size} runs blew up and hold NaN; "
                "Result.blown_up says which",
                ResmoothWarning,
                stacklevel=2,
            )
        return result

    return reporting
