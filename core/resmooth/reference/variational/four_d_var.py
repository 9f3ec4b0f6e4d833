"""Cycled strong-constraint 4D-Var: static, with flux control, and the reduced-order hybrid."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from resmooth.reference.checks import finite, positive, require, whole, within
from resmooth.reference.linear_algebra import Array, eigen, from_eigen
from resmooth.reference.problem.covariance import Covariance
from resmooth.reference.problem.system import System
from resmooth.reference.result import Result, reports_blow_ups
from resmooth.reference.variational.minimiser import Forcing, Minimiser, Window, hessian

_DEFAULT = Minimiser()


def _spans(system: System, window: int) -> Iterator[tuple[int, int]]:
    for start in range(0, system.cycles, whole("window", window, 1)):
        yield start, min(start + window, system.cycles)


def _cycle(
    method: str,
    system: System,
    window: int,
    minimiser: Minimiser,
    pose: Callable[[int, int, Array], Window],
    after: Callable[[Window, Array], None] = lambda problem, c: None,
) -> Result:
    """Each window's analysed trajectory ends at the next one's background."""
    forecasts, analyses, starts = [system.mean], [system.mean], []
    for start, end in _spans(system, window):
        problem = pose(start, end, analyses[-1])
        c, states = minimiser.minimise(problem)
        forecasts += problem.trajectory(problem.origin())[1:]
        analyses += states[1:]
        starts.append(states[0])
        after(problem, c)
    return Result(
        method=method,
        system=system,
        mean=np.array(analyses),
        forecast=Result(method="forecast", system=system, mean=np.array(forecasts), window=window),
        window=window,
        details={"window_starts": np.array(starts)},
    )


def _root(system: System, covariance: ArrayLike | None, basis: ArrayLike | None) -> Array:
    if basis is None:
        if covariance is None:
            return system.covariance.root
        return Covariance(covariance, system.size, "background_covariance").root
    require(covariance is None, "basis", "there is a background_covariance too", "Give only one")
    root = finite("basis", basis)
    fits = root.ndim == 2 and root.shape[1] == system.size
    require(fits, "basis", f"its shape is {root.shape}", f"Give rows of {system.size} variables")
    return root


@reports_blow_ups
def four_d_var(
    system: System,
    *,
    window: int,
    background_covariance: ArrayLike | None = None,
    basis: ArrayLike | None = None,
    minimiser: Minimiser = _DEFAULT,
) -> Result:
    """Incremental strong-constraint 4D-Var in windows of `window` cycles (Courtier et al. 1994).

        x_0 = xb + S c      J(c) = c'c/2 + sum_k (y_k - H(x_k))' R^-1 (y_k - H(x_k)) / 2

    B = S S' is the same in every window, and by default the system's initial covariance. The model
    is taken as perfect. Detail: `window_starts`, the analysed x_0 of each window.

    Args:
        system, window: The problem, and the cycles in each window. The last may be shorter.
        background_covariance, basis: Either B, or S' with shape (rank, n).
        minimiser: How J is minimised.

    Example:
        >>> y = ref.Observation(ref.Network([0], 1), [7])
        >>> system = ref.System(ref.LinearModel([[1]]), [y, y], mean=[1], covariance=1)
        >>> ref.four_d_var(system, window=2).mean[1:, 0].round(6)  # (1 + 7 + 7) / 3 throughout.
        array([5., 5.])
    """
    root = _root(system, background_covariance, basis)
    return _cycle("4D-Var", system, window, minimiser, partial(Window, system, root=root))


@reports_blow_ups
def flux_control(
    system: System,
    *,
    window: int,
    first_guess: ArrayLike,
    flux_covariance: ArrayLike,
    background_covariance: ArrayLike,
    minimiser: Minimiser = _DEFAULT,
) -> Result:
    """ECCO-like 4D-Var, which adjusts the initial state and each cycle's fluxes (Singleton 2011).

        x_0 = xb + S c_0      flux_k = first_guess_k + S_flux c_k

    The model's last m variables are the fluxes, which it holds constant over a cycle, as
    `ForcedOcean` does. With no flux variance this is ocean-only 4D-Var.

    Args:
        system, window, minimiser: As for `four_d_var`.
        first_guess: The fluxes, of shape (K, m) or (K, runs, m).
        flux_covariance, background_covariance: Of one cycle's fluxes, and of the other variables.

    Example:
        >>> model, y = ref.LinearModel([[1, 1], [0, 1]]), ref.Observation(ref.Network([0], 1), [7])
        >>> system = ref.System(model, [y], mean=[1, 0], covariance=1)
        >>> prior = {"first_guess": [[0]], "flux_covariance": 1, "background_covariance": 1}
        >>> ref.flux_control(system, window=1, **prior).mean[1].round(6)  # x_0 and flux gain 2.
        array([5., 2.])
    """
    guess = finite("first_guess", first_guess)
    require(
        guess.shape[:-1] in ((system.cycles,), (system.cycles, *system.runs))
        and 0 < guess.shape[-1] < system.size,
        "first_guess",
        f"its shape is {guess.shape}",
        f"Give a row of fluxes for each of the {system.cycles} cycles",
    )
    fluxes = guess.shape[-1]
    free = system.size - fluxes
    state_root = Covariance(background_covariance, free, "background_covariance").root
    flux_root = Covariance(flux_covariance, fluxes, "flux_covariance").root
    flux_root = flux_root[flux_root.any(axis=1)]

    def pose(start: int, end: int, background: Array) -> Window:
        span = range(start + 1, end + 1)
        blocks = np.pad(np.kron(np.eye(len(span)), flux_root), ((free, 0), (0, 0)))
        forcing = Forcing(
            slice(free, None),
            {k: guess[k - 1] for k in span},
            dict(zip(span, np.hsplit(blocks, len(span)), strict=True)),
        )
        root = np.pad(state_root, ((0, len(blocks) - free), (0, fluxes)))
        return Window(system, start, end, background, root, forcing)

    return _cycle("flux control", system, window, minimiser, pose)


@reports_blow_ups
def hybrid_4d_var(
    system: System,
    *,
    window: int,
    basis: ArrayLike | None = None,
    forgetting: float = 1.0,
    minimiser: Minimiser = _DEFAULT,
) -> Result:
    """Reduced-order 4D-Var whose covariance the SEEK smoother carries on (Krysta et al. 2009).

        S_next = M_(0->end) S (I + G' R^-1 G)^(-1/2) / sqrt(forgetting)

    with G taken along the analysed trajectory. Details: `window_starts`, and `basis`, the last S.

    Args:
        system, window, minimiser: As for `four_d_var`.
        basis: The first S', of shape (rank, n); by default a root of the initial covariance.
        forgetting: Above 0 and at most 1. The published scheme has none, which is 1.

    Example:
        >>> y = ref.Observation(ref.Network([0], 1), [7])
        >>> system = ref.System(ref.LinearModel([[1]]), [y, y], mean=[1], covariance=1)
        >>> np.allclose(ref.hybrid_4d_var(system, window=1).mean, ref.kalman_filter(system).mean)
        True
    """
    within("forgetting", positive("forgetting", forgetting), 0, 1)
    root = _root(system, None, basis)
    initial = np.broadcast_to((root**2).sum(axis=0), system.mean.shape)
    priors, posteriors = [initial], [initial]

    def carry_covariance(problem: Window, c: Array) -> None:
        nonlocal root
        tangents = list(problem.tangents(c))
        values, vectors = eigen(hessian(problem.observed(iter(tangents)), c.shape[-1]))
        shrink = from_eigen(values**-0.5, vectors)
        for _, changes in tangents:
            root = shrink @ changes
            priors.append((changes**2).sum(axis=-2))
            posteriors.append((root**2).sum(axis=-2))
        root = root / np.sqrt(forgetting)

    def pose(start: int, end: int, background: Array) -> Window:
        return Window(system, start, end, background, root)

    result = _cycle("hybrid 4D-Var", system, window, minimiser, pose, carry_covariance)
    assert result.forecast is not None
    return replace(
        result,
        variance=np.array(np.broadcast_arrays(*posteriors)),
        forecast=replace(result.forecast, variance=np.array(np.broadcast_arrays(*priors))),
        details=result.details | {"basis": root},
    )
