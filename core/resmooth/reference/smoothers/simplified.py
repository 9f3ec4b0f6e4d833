"""The two modified smoothers of Dong et al. (2023), written as the paper's forward sums."""

import numpy as np

from resmooth.reference.checks import require, whole, within
from resmooth.reference.filters.kalman import from_moments, gain
from resmooth.reference.linear_algebra import times
from resmooth.reference.result import Result, reports_blow_ups
from resmooth.reference.smoothers.kalman import kalman_terms


def _reach(filtered: Result, gamma: float, lag: int | None) -> int:
    within("gamma", gamma, 0, 1)
    return filtered.system.cycles if lag is None else whole("lag", lag, 0)


@reports_blow_ups
def modified_kalman_smoother(filtered: Result, gamma: float, *, lag: int | None = None) -> Result:
    """MKS: the fixed-lag smoother with gamma^l times the filter's gain as its gain at lag l.

        x_(k-l) <- x_(k-l) + gamma^l K_k d_k      P_(k-l) <- P_(k-l) - gamma^(2l) K_k H Pf_k

    (Dong et al. 2023). Nothing keeps the variance positive.

    Args:
        filtered: The result of `kalman_filter` or `extended_kalman_filter`.
        gamma, lag: The decay in one cycle, from 0 to 1; and the largest l, by default unlimited.

    Example:
        >>> y = ref.Observation(ref.Network([0], 1), [7])
        >>> system = ref.System(ref.LinearModel([[1]]), [None, y], mean=[1], covariance=1)
        >>> ref.modified_kalman_smoother(ref.kalman_filter(system), 0.5).mean[:, 0].round(6)
        array([1.75, 2.5 , 4. ])
    """
    reach = _reach(filtered, gamma, lag)
    _, xf, Pf, Pa = kalman_terms(filtered, "modified_kalman_smoother")
    x, P = filtered.mean.copy(), Pa.copy()
    for k, observation in enumerate(filtered.system.observations, 1):
        if observation is not None:
            H, d, _, K = gain(xf[k], Pf[k], observation)
            earlier = np.arange(max(0, k - reach), k)
            decay = np.float64(gamma) ** (k - earlier)
            x[earlier] += np.multiply.outer(decay, times(K, d))
            P[earlier] -= np.multiply.outer(decay**2, K @ H @ Pf[k])
    return from_moments("MKS", filtered.system, list(zip(x, P, strict=True)), filtered=filtered)


@reports_blow_ups
def modified_ensemble_smoother(filtered: Result, gamma: float, *, lag: int | None = None) -> Result:
    """MEnKS: the same decay, applied to an ensemble filter's mean and variance.

        xs_k = xa_k + sum_l gamma^l (xa - xf)_(k+l)
        Ps_k = Pa_k - sum_l gamma^(2l) (Pf - Pa)_(k+l)

    (Dong et al. 2023). Nothing keeps the variance positive.

    Args:
        filtered: A filter's result with variances and a window of 1. It needs no members.
        gamma, lag: The decay in one cycle, from 0 to 1; and the largest l, by default unlimited.

    Example:
        >>> y = ref.Observation(ref.Network([0], 1), [7])
        >>> system = ref.System(ref.LinearModel([[1]]), [None, y], mean=[1], covariance=1)
        >>> run = ref.etkf(system, 5, np.random.default_rng(0), exact_sampling=True)
        >>> ref.modified_ensemble_smoother(run, 0.5).mean[:, 0].round(6)  # 1 + 3 (1/4, 1/2, 1)
        array([1.75, 2.5 , 4. ])
    """
    name, remedy = "modified_ensemble_smoother", "Give it the result of an ensemble filter"
    reach, Pa = _reach(filtered, gamma, lag), filtered.needs("variance", name, remedy)
    reductions = filtered.needs("forecast", name, remedy).variance - Pa
    require(filtered.window == 1, name, "each increment spans a window", "Smooth its archive")
    x, P, increments = filtered.mean.copy(), Pa.copy(), filtered.increments
    for ahead in range(1, min(reach, filtered.system.cycles) + 1):
        x[:-ahead] += gamma**ahead * increments[ahead:]
        P[:-ahead] -= gamma ** (2 * ahead) * reductions[ahead:]
    return Result(method="MEnKS", system=filtered.system, mean=x, variance=P, filtered=filtered)
