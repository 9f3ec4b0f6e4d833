"""The five smoothers of Cosme et al. (2012), in covariance form."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from resmooth.reference.checks import require, whole
from resmooth.reference.filters.kalman import Gain, from_moments, gain
from resmooth.reference.linear_algebra import (
    Array,
    diagonal,
    pseudo_inverse,
    solve,
    solve_vector,
    symmetrised,
    times,
)
from resmooth.reference.problem.system import System
from resmooth.reference.result import Result, reports_blow_ups
from resmooth.reference.smoothers.brute_force import from_joint, joint_prior, stacked_operator


def kalman_terms(filtered: Result, user: str) -> tuple[Any, Array, Array, Array]:
    """The (M, taper) of each cycle, and xf, Pf and Pa at all times."""
    remedy = "Give it the result of kalman_filter or extended_kalman_filter"
    transitions = filtered.needs("transitions", user, remedy)
    forecast = filtered.needs("forecast", user, remedy)
    return (
        transitions,
        forecast.mean,
        forecast.covariance,
        filtered.needs("covariance", user, remedy),
    )


def _lagged_covariances(filtered: Result, lag: int) -> Iterator[tuple[slice, Array, Gain]]:
    """At each analysis: the earlier times, the forecast's covariance with each, and the gain."""
    transitions, xf, Pf, Pa = kalman_terms(filtered, "sequential smoother")
    cross = Pa.copy()
    for k, observation in enumerate(filtered.system.observations, 1):
        earlier, (M, taper) = slice(max(0, k - lag), k), transitions[k]
        C = taper * (M @ cross[earlier])
        if observation is not None:
            terms = gain(xf[k], Pf[k], observation)
            yield earlier, C, terms
            C = C - terms.K @ (terms.H @ C)
        cross[earlier] = C


@reports_blow_ups
def fixed_lag_smoother(filtered: Result, lag: int) -> Result:
    """Each analysis also corrects the `lag` states before it (Cosme et al. 2012).

        C_i <- M C_i      K_i = (H C_i)' S^-1      x_i <- x_i + K_i d      P_i <- P_i - K_i H C_i
        C_i <- (I - K H) C_i

    C_i is the covariance of the newest state with state i, and d, S and K are the filter's. On
    an extended Kalman filter this is the extended smoother.

    Args:
        filtered: The result of `kalman_filter` or `extended_kalman_filter`.
        lag: In cycles, observed or not. Zero gives the filter.

    Example:
        >>> model, y = ref.LinearModel([[1]]), ref.Observation(ref.Network([0], 1), [5])
        >>> walk = ref.System(model, [None, y], mean=[1], covariance=1, model_noise=1)
        >>> ref.fixed_lag_smoother(ref.kalman_filter(walk), 1).mean[:, 0].round(6)  # x_0 stays 1.
        array([1., 3., 4.])
    """
    x, P = filtered.mean.copy(), kalman_terms(filtered, "sequential smoother")[3].copy()
    for earlier, C, (H, d, S, _) in _lagged_covariances(filtered, whole("lag", lag, 0)):
        HC = H @ C
        K_lagged = HC.mT @ solve(S, np.eye(S.shape[-1]))
        x[earlier] += times(K_lagged, d)
        P[earlier] -= K_lagged @ HC
    moments = list(zip(x, symmetrised(P), strict=True))
    return from_moments("fixed-lag smoother", filtered.system, moments, filtered=filtered)


def fixed_interval_smoother(filtered: Result) -> Result:
    """The sequential smoother: `fixed_lag_smoother` with no limit on the lag.

    Args:
        filtered: The result of `kalman_filter` or `extended_kalman_filter`.

    Example:
        >>> model, y = ref.LinearModel([[1]]), ref.Observation(ref.Network([0], 1), [5])
        >>> walk = ref.System(model, [None, y], mean=[1], covariance=1, model_noise=1)
        >>> ref.fixed_interval_smoother(ref.kalman_filter(walk)).mean[:, 0].round(6)
        array([2., 3., 4.])
    """
    smoothed = fixed_lag_smoother(filtered, filtered.system.cycles)
    return replace(smoothed, method="fixed-interval smoother")


def covariance_decay(filtered: Result, lag: int) -> Array:
    """How each variable's error covariance between times falls, at lags l = 0 ... `lag`.

    This is the mean over analyses of cov(x_k, x_(k-l)) divided by that of Pf_k: what Dong et al.
    (2023) replace by gamma^l.

    Args:
        filtered: The result of `kalman_filter` or `extended_kalman_filter`.
        lag: In cycles, from 1. Analyses before time `lag` are left out.

    Example:
        >>> model, y = ref.LinearModel([[1]]), ref.Observation(ref.Network([0], 1), [5])
        >>> walk = ref.System(model, [None, y], mean=[1], covariance=1, model_noise=1)
        >>> ref.covariance_decay(ref.kalman_filter(walk), 2)[:, 0].round(2)  # (3, 2, 1) / 3
        array([1. , 0.67, 0.33])
    """
    Pf = kalman_terms(filtered, "covariance_decay")[2]
    totals = np.zeros((whole("lag", lag, 1) + 1, *filtered.mean.shape[1:]))
    for earlier, C, _ in _lagged_covariances(filtered, lag):
        if len(C) == lag:
            totals += diagonal(np.concatenate([Pf[earlier.stop][None], C[::-1]]))
    require(totals[0].any(), "lag", "no analysis comes that late", "Give a shorter lag")
    return totals / totals[0]


@reports_blow_ups
def rts_smoother(filtered: Result) -> Result:
    """The backward pass of Rauch, Tung and Striebel (1965), extended if the filter was.

        J = Pa_k M' Pf_(k+1)^+      xs_k = xa_k + J (xs_(k+1) - xf_(k+1))
        Ps_k = Pa_k + J (Ps_(k+1) - Pf_(k+1)) J'

    Args:
        filtered: The result of `kalman_filter` or `extended_kalman_filter`.

    Example:
        >>> model, y = ref.LinearModel([[1]]), ref.Observation(ref.Network([0], 1), [5])
        >>> walk = ref.System(model, [None, y], mean=[1], covariance=1, model_noise=1)
        >>> np.allclose(ref.rts_smoother(ref.kalman_filter(walk)).mean, ref.posterior(walk).mean)
        True
    """
    transitions, xf, Pf, Pa = kalman_terms(filtered, "rts_smoother")
    xa = filtered.mean
    smoothed = [(xa[-1], Pa[-1])]
    for k in reversed(range(filtered.system.cycles)):
        (xs, Ps), (M, taper) = smoothed[-1], transitions[k + 1]
        # Inverted as correlations, or variables in small units would be taken for rounding.
        variances = diagonal(Pf[k + 1])
        sd = np.sqrt(np.where(variances > 0, variances, 1))
        scale = sd[..., None] * sd[..., None, :]
        J = (taper * (M @ Pa[k])).mT @ (pseudo_inverse(Pf[k + 1] / scale, 1e-13) / scale)
        covariance = symmetrised(Pa[k] + J @ (Ps - Pf[k + 1]) @ J.mT)
        smoothed.append((xa[k] + times(J, xs - xf[k + 1]), covariance))
    return from_moments("RTS smoother", filtered.system, smoothed[::-1], filtered=filtered)


@reports_blow_ups
def two_filter_smoother(filtered: Result) -> Result:
    """The filter joined with a backward information filter (Fraser and Potter 1969).

        V <- V + H' R^-1 H      z <- z + H' R^-1 y      T = M' (I + V Q)^-1      z <- T z
        V <- T V M              Ps = (I + Pa V)^-1 Pa      xs = (I + Pa V)^-1 (xa + Pa z)

    Args:
        filtered: The Kalman filter of a linear system, with no inflation, blend or taper.

    Example:
        >>> model, y = ref.LinearModel([[1]]), ref.Observation(ref.Network([0], 1), [5])
        >>> walk = ref.System(model, [None, y], mean=[1], covariance=1, model_noise=1)
        >>> ref.two_filter_smoother(ref.kalman_filter(walk)).mean[:, 0].round(6)
        array([2., 3., 4.])
    """
    system, xa, name = filtered.system, filtered.mean, "two_filter_smoother"
    transitions, _, _, Pa = kalman_terms(filtered, name)
    system.require_linear(name, "Use rts_smoother")
    cause = "the filter's covariances were inflated, blended or tapered"
    require(filtered.details["is_plain"], name, cause, "Use rts_smoother")
    identity = np.eye(system.size)
    V, z = np.zeros_like(identity), np.zeros(xa.shape[1:])
    smoothed = [(xa[-1], Pa[-1])]
    for k in range(system.cycles, 0, -1):
        if observation := system.observation(k):
            H, R = observation.network.jacobian(z), observation.network.noise
            V, z = V + R.solve(H.T) @ H, z + R.solve(observation.values) @ H
        M = transitions[k][0]
        T = solve((identity + V @ system.model_noise_matrix(k)).T, M).T
        V, z = T @ V @ M, z @ T.T
        joined = identity + Pa[k - 1] @ V
        mean = solve_vector(joined, xa[k - 1] + times(Pa[k - 1], z))
        smoothed.append((mean, symmetrised(solve(joined, Pa[k - 1]))))
    return from_moments("two-filter smoother", system, smoothed[::-1], filtered=filtered)


def joint_smoother(system: System, *, sequential: bool = False) -> Result:
    """The ensemble smoother in covariance form: the whole prior is built before any data.

        K = C H' (H C H' + R)^-1      x <- x + K (y - H x)      C <- C - K H C

    x and C span all times (van Leeuwen and Evensen 1996; Cosme et al. 2012). Like the other
    smoothers it takes the noise as white. Detail: `joint_covariance`.

    Args:
        system: A linear system, small enough for a square matrix of side (K + 1) n.
        sequential: Update once for each time, and not once with all observations.

    Example:
        >>> model, y = ref.LinearModel([[1]]), ref.Observation(ref.Network([0], 1), [5])
        >>> walk = ref.System(model, [None, y], mean=[1], covariance=1, model_noise=1)
        >>> np.allclose(ref.joint_smoother(walk).mean, ref.posterior(walk).mean)
        True
    """
    system.require_linear("joint_smoother", "Use ensemble_smoother")
    x, C = joint_prior(system)
    whitened = [
        (
            one.network.noise.whiten(stacked_operator(system, k).T),
            one.network.noise.whiten(one.values) + np.zeros((*system.runs, 1)),
        )
        for k, one in enumerate(system.observations, 1)
        if one
    ]
    for batch in [[one] for one in whitened] if sequential or not whitened else [whitened]:
        Ht, y = (np.concatenate(part, axis=-1) for part in zip(*batch, strict=True))
        K = solve(Ht.T @ C @ Ht + np.eye(Ht.shape[1]), Ht.T @ C).T
        x, C = x + (y - x @ Ht) @ K.T, symmetrised(C - K @ Ht.T @ C)
    return from_joint(f"{'sequential' if sequential else 'global'} joint smoother", system, x, C)
