"""The one 4D-Var minimiser: Gauss-Newton outer loops on a preconditioned control vector."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from resmooth.reference.checks import one_of, whole, within
from resmooth.reference.linear_algebra import Array, solve_vector, times
from resmooth.reference.problem.system import System

_HALVINGS = 8


@dataclass(frozen=True)
class Forcing:
    """Before cycle k, the variables in `part` are set to guess[k] + c root[k]."""

    part: slice
    guess: dict[int, Array]
    root: dict[int, Array]


@dataclass(frozen=True)
class Window:
    """J(c) = c'c/2 + sum_k |R_k^(-1/2) (y_k - H(x_k))|^2 / 2 over times `start` + 1 to `end`.

    The run begins at x = background + c root, so that the rows of `root` are the columns of S.
    """

    system: System
    start: int
    end: int
    background: Array
    root: Array
    forcing: Forcing | None = None

    @property
    def times(self) -> range:
        return range(self.start + 1, self.end + 1)

    def origin(self) -> Array:
        return np.zeros((*self.system.runs, self.root.shape[-2]))

    def _forced(self, x: Array, c: Array, k: int) -> Array:
        if self.forcing is None:
            return x
        x = x.copy()
        x[..., self.forcing.part] = self.forcing.guess[k] + c @ self.forcing.root[k]
        return x

    def trajectory(self, c: Array) -> list[Array]:
        """The states at times `start` to `end`."""
        states = [self.background + times(self.root.mT, c)]
        for k in self.times:
            states.append(self.system.model.advance(self._forced(states[-1], c, k), k))
        return states

    def misfits(self, states: list[Array]) -> dict[int, Array]:
        """R^(-1/2) (y - H(x)) at each observed time."""
        return {
            k: one.network.noise.whiten(one.values - one.network.observe(x))
            for k, x in zip(self.times, states[1:], strict=False)
            if (one := self.system.observation(k))
        }

    def cost(self, c: Array, states: list[Array]) -> Array:
        terms = [c, *self.misfits(states).values()]
        return np.asarray(sum((one**2).sum(axis=-1) for one in terms) / 2)

    def tangents(self, c: Array, directions: Array | None = None) -> Iterator[tuple[Array, Array]]:
        """At each time, the state and its response to each row of `directions`, by default I."""
        rows = np.eye(c.shape[-1]) if directions is None else directions
        x, changes = self.background + times(self.root.mT, c), rows @ self.root
        for k in self.times:
            if self.forcing is not None:
                changes = changes.copy()
                changes[..., self.forcing.part] = rows @ self.forcing.root[k]
            x, changes = self.system.model.tangent(self._forced(x, c, k), changes, k)
            yield x, changes

    def observed(self, tangents: Iterator[tuple[Array, Array]]) -> dict[int, Array]:
        """The rows of G' R^(-1/2) at each observed time."""
        return {
            k: one.network.noise.whiten(one.network.tangent(x, changes))
            for k, (x, changes) in zip(self.times, tangents, strict=True)
            if (one := self.system.observation(k))
        }

    def adjoint(self, c: Array, states: list[Array], misfits: dict[int, Array]) -> Array:
        """G' R^(-1/2) times the stacked misfits, by one backward run of the adjoint model."""
        sensitivity, total = np.zeros_like(states[0])[..., None, :], np.zeros_like(c)
        for k in reversed(self.times):
            if one := self.system.observation(k):
                weighted = one.network.noise.whiten_adjoint(misfits[k])[..., None, :]
                sensitivity = sensitivity + one.network.adjoint(states[k - self.start], weighted)
            before = self._forced(states[k - self.start - 1], c, k)
            sensitivity = self.system.model.adjoint(before, sensitivity, k)
            if self.forcing is not None:
                total += sensitivity[..., 0, self.forcing.part] @ self.forcing.root[k].T
                sensitivity[..., self.forcing.part] = 0
        return total + times(self.root, sensitivity[..., 0, :])

    def gradient(self, c: Array, states: list[Array]) -> Array:
        return c - self.adjoint(c, states, self.misfits(states))


def hessian(responses: dict[int, Array], size: int) -> Array:
    """I + G' R^-1 G."""
    return sum((rows @ rows.mT for rows in responses.values()), np.eye(size))


def _direct_step(window: Window, c: Array, states: list[Array]) -> Array:
    responses, misfits = window.observed(window.tangents(c)), window.misfits(states)
    descent = sum((times(rows, misfits[k]) for k, rows in responses.items()), -c)
    return solve_vector(hessian(responses, c.shape[-1]), descent)


def _adjoint_step(window: Window, c: Array, states: list[Array]) -> Array:
    def curvature(direction: Array) -> Array:
        responses = window.observed(window.tangents(c, direction[..., None, :]))
        observed = {k: rows[..., 0, :] for k, rows in responses.items()}
        return direction + window.adjoint(c, states, observed)

    return _conjugate_gradients(curvature, -window.gradient(c, states))


def _conjugate_gradients(product: Callable[[Array], Array], right: Array) -> Array:
    solution, residual, direction = np.zeros_like(right), right, right
    size = first = np.vecdot(right, right)[..., None]
    for _ in range(3 * right.shape[-1]):  # Rounding can need more than one pass a dimension.
        unsolved = size > 1e-24 * first
        if not unsolved.any():
            break
        curved = product(direction)
        step = np.where(unsolved, size / np.vecdot(direction, curved)[..., None], 0)
        solution, residual = solution + step * direction, residual - step * curved
        previous, size = size, np.vecdot(residual, residual)[..., None]
        direction = residual + np.where(unsolved, size / previous, 0) * direction
    return np.where(np.isfinite(first), solution, np.nan)


@dataclass(frozen=True, kw_only=True)
class Minimiser:
    """How 4D-Var minimises J. Each outer loop solves (I + G' R^-1 G) dc = -grad J.

    Args:
        outer_loops, tolerance: A run stops after this many loops, or once J falls by less than
            `tolerance`. Within a loop, the step is halved while J rises.
        solver: "direct" builds G with the tangent linear model; "adjoint" uses conjugate gradients
            (Courtier et al. 1994).
        quasi_static, extension: Whether to lengthen the window by `extension` observation times at
            once, each time starting from the last minimum (Pires et al. 1996).

    Example:
        >>> y, adjoint = ref.Observation(ref.Network([0], 1), [7]), ref.Minimiser(solver="adjoint")
        >>> system = ref.System(ref.Lorenz63(), [y, y], mean=[1, 2, 20], covariance=1)
        >>> direct = ref.four_d_var(system, window=2)
        >>> np.allclose(ref.four_d_var(system, window=2, minimiser=adjoint).mean, direct.mean)
        True
    """

    outer_loops: int = 5
    solver: Literal["direct", "adjoint"] = "direct"
    quasi_static: bool = False
    extension: int = 1
    tolerance: float = 1e-3

    def __post_init__(self) -> None:
        whole("outer_loops", self.outer_loops, 1)
        whole("extension", self.extension, 1)
        one_of("solver", self.solver, "direct", "adjoint")
        within("tolerance", self.tolerance, 0)

    def minimise(self, window: Window) -> tuple[Array, list[Array]]:
        """The best control vector found, and its trajectory."""
        c = window.origin()
        observed = [k for k in window.times[:-1] if window.system.observation(k)]
        for end in observed[self.extension - 1 :: self.extension] if self.quasi_static else ():
            c, _ = self._descend(replace(window, end=end), c)
        return self._descend(window, c)

    def _descend(self, window: Window, c: Array) -> tuple[Array, list[Array]]:
        solver = _direct_step if self.solver == "direct" else _adjoint_step
        states = window.trajectory(c)
        cost = window.cost(c, states)
        active = np.isfinite(cost)
        for _ in range(self.outer_loops):
            step, before, searching = solver(window, c, states), cost, active
            for _ in range(_HALVINGS):
                trial = window.trajectory(c + step)
                trial_cost = window.cost(c + step, trial)
                better = searching & (trial_cost <= cost * (1 + 1e-12))
                taken = better[..., None]
                c, cost = np.where(taken, c + step, c), np.where(better, trial_cost, cost)
                states = [np.where(taken, *pair) for pair in zip(trial, states, strict=True)]
                searching, step = searching & ~better, step / 2
                if not searching.any():
                    break
            active = active & (before - cost > self.tolerance)
            if not active.any():
                break
        return c, states
