"""The Kalman filter, its extended form, and optimal interpolation."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from resmooth.reference.checks import positive, require, within
from resmooth.reference.ensembles.localisation import Localisation
from resmooth.reference.linear_algebra import Array, diagonal, solve, symmetrised, times
from resmooth.reference.problem.covariance import Covariance
from resmooth.reference.problem.observations import Observation
from resmooth.reference.problem.system import System
from resmooth.reference.result import Result, reports_blow_ups

Moments = tuple[Array, Array]


class Gain(NamedTuple):
    """The terms of one analysis, under the names that the papers give them."""

    H: Array
    d: Array
    S: Array
    K: Array


def gain(xf: Array, Pf: Array, observation: Observation) -> Gain:
    """d = y - H(xf), S = H Pf H' + R and K = Pf H' S^-1."""
    network = observation.network
    H = network.jacobian(xf)
    S = H @ Pf @ H.mT + network.noise.matrix
    return Gain(H, observation.values - network.observe(xf), S, solve(S, H @ Pf).mT)


def analyse(xf: Array, Pf: Array, observation: Observation | None) -> Moments:
    """xa = xf + K d and Pa = (I - K H) Pf."""
    if observation is None:
        return xf, Pf
    H, d, _, K = gain(xf, Pf, observation)
    # Joseph's form of Pa, which stays positive when the prior is far vaguer than the data.
    kept = np.eye(xf.shape[-1]) - K @ H
    Pa = kept @ Pf @ kept.mT + K @ observation.network.noise.matrix @ K.mT
    return xf + times(K, d), symmetrised(Pa)


def initial_moments(system: System) -> Moments:
    return system.mean, np.broadcast_to(system.covariance.matrix, (*system.mean.shape, system.size))


def from_moments(method: str, system: System, moments: list[Moments], **more: Any) -> Result:
    mean, covariance = (np.array(np.broadcast_arrays(*part)) for part in zip(*moments, strict=True))
    return Result(
        method=method,
        system=system,
        mean=mean,
        variance=diagonal(covariance),
        covariance=covariance,
        **more,
    )


def kalman_filter(system: System) -> Result:
    """The Kalman filter of a linear system (Kalman 1960).

        xf = M xa      Pf = M Pa M' + Q      K = Pf H' (H Pf H' + R)^-1
        xa = xf + K (y - H xf)               Pa = (I - K H) Pf

    Args:
        system: One whose model and observation operators are all linear.

    Example:
        >>> y = ref.Observation(ref.Network([0], 1), [7])
        >>> system = ref.System(ref.LinearModel([[1]]), [y, y], mean=[1], covariance=1)
        >>> ref.kalman_filter(system).mean[:, 0].round(6)  # The running mean of 1, 7 and 7.
        array([1., 4., 5.])
    """
    system.require_linear("kalman_filter", "Use extended_kalman_filter")
    return replace(extended_kalman_filter(system), method="Kalman filter")


@reports_blow_ups
def extended_kalman_filter(
    system: System,
    *,
    inflation: float = 1.0,
    blend: float = 0.0,
    static_covariance: ArrayLike | None = None,
    covariance_localisation: Localisation | None = None,
) -> Result:
    """The Kalman filter, with M and H linearised about the latest estimate.

    At a time with observations, Pf becomes taper * ((1 - blend) inflation Pf + blend B), as in
    Dong et al. (2023). The smoothers treat the change as a scaling of M by
    sqrt((1 - blend) inflation) plus independent noise, which keeps their covariances positive.

    Args:
        system: The problem, which may be nonlinear.
        inflation, blend: A positive factor, and B's share from 0 to 1.
        static_covariance: B, given with `blend`: a covariance of forecast errors, not of the state.
        covariance_localisation: Gives the taper, which is otherwise 1.

    Example:
        >>> y = ref.Observation(ref.Network([0], 1), [7])
        >>> system = ref.System(ref.LinearModel([[1]]), [y], mean=[1], covariance=1)
        >>> ref.extended_kalman_filter(system, inflation=2).mean[1].round(6)  # The gain is 2/3.
        array([5.])
    """
    scale = (1 - within("blend", blend, 0, 1)) * positive("inflation", inflation)
    require(
        (blend > 0) == (static_covariance is not None),
        "blend",
        "it and static_covariance only act together",
        "Give both or neither",
    )
    given = 0.0 if static_covariance is None else static_covariance
    B = Covariance(given, system.size, "static_covariance").matrix
    taper = covariance_localisation.between_states(system.size) if covariance_localisation else 1.0
    forecasts, analyses = [initial_moments(system)], [initial_moments(system)]
    transitions: dict[int, tuple[Array, Array | float]] = {}
    for k, observation in enumerate(system.observations, 1):
        xa, Pa = analyses[-1]
        xf, transposed = system.model.tangent(xa, np.eye(system.size), k)
        M = transposed.mT
        Pf = symmetrised(M @ Pa @ M.mT) + system.model_noise_matrix(k)
        if observation is None:
            transitions[k] = (M, 1.0)
        else:
            Pf = taper * (scale * Pf + blend * B)
            transitions[k] = (np.sqrt(scale) * M, taper)
        forecasts.append((xf, Pf))
        analyses.append(analyse(xf, Pf, observation))
    return from_moments(
        "extended Kalman filter",
        system,
        analyses,
        forecast=from_moments("forecast", system, forecasts),
        details={
            "transitions": transitions,
            "is_plain": scale == 1 and not blend and not covariance_localisation,
        },
    )


@reports_blow_ups
def optimal_interpolation(system: System, background_covariance: ArrayLike) -> Result:
    """Optimal interpolation, or 3D-Var with H linearised once: the Kalman analysis with Pf = B.

        xa = xf + B H' (H B H' + R)^-1 (y - H(xf))      (Lorenc 1986)

    Args:
        system: The problem. Its model noise is not used.
        background_covariance: B, as one variance, n of them or a matrix.

    Example:
        >>> y = ref.Observation(ref.Network([0], 1), [7])
        >>> system = ref.System(ref.LinearModel([[1]]), [y, y], mean=[1], covariance=1)
        >>> ref.optimal_interpolation(system, 1).mean[:, 0].round(6)  # Halfway to 7 each time.
        array([1. , 4. , 5.5])
    """
    B = Covariance(background_covariance, system.size, "background_covariance").matrix
    forecasts, analyses = [initial_moments(system)], [initial_moments(system)]
    for k, observation in enumerate(system.observations, 1):
        forecasts.append((system.model.advance(analyses[-1][0], k), B))
        analyses.append(analyse(*forecasts[-1], observation))
    forecast = from_moments("forecast", system, forecasts)
    return from_moments("optimal interpolation", system, analyses, forecast=forecast)
