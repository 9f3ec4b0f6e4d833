"""Ensemble Kalman filters. `etkf` describes the `options` that they share."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from resmooth.reference.checks import whole
from resmooth.reference.ensembles.localisation import Localisation
from resmooth.reference.ensembles.scheme import Record, Scheme
from resmooth.reference.ensembles.weights import Evidence, TaperedGain, Weights
from resmooth.reference.linear_algebra import Array
from resmooth.reference.problem.system import System
from resmooth.reference.result import Result, reports_blow_ups

Adjustment = Callable[[Array, int], Array]


def cycles(
    scheme: Scheme, adjust: Adjustment | None = None
) -> Iterator[tuple[int, Array, Array, Weights | TaperedGain | None]]:
    """For each time k: k, the forecast as it was analysed, the analysis, and the update."""
    analysis = scheme.initial
    for k, observation in enumerate(scheme.system.observations, 1):
        forecast = scheme.forecast(analysis, k)
        if adjust:
            forecast = adjust(forecast, k)
        analysis, update = forecast, None
        if observation is not None:
            forecast = scheme.inflated(forecast, "forecast")
            update = scheme.update(Evidence.observing(observation, forecast))
            analysis = scheme.inflated(update.apply(forecast), "analysis")
        yield k, forecast, analysis, update


def run_filter(method: str, scheme: Scheme, adjust: Adjustment | None = None) -> Result:
    forecasts, analyses = Record(scheme), Record(scheme)
    for k, forecast, analysis, _ in cycles(scheme, adjust):
        forecasts[k], analyses[k] = forecast, analysis
    return analyses.result(method, forecasts)


@reports_blow_ups
def enkf(system: System, members: int | Array, rng: np.random.Generator, **options: Any) -> Result:
    """The stochastic ensemble Kalman filter (Evensen 1994; Burgers et al. 1998).

    Member j receives A Y' (Y Y' + (N-1) R)^-1 (y + e_j - H x_j), where A and Y are the anomalies
    of the forecast and of its observations, and the e_j are centred draws from N(0, R).

    Args:
        system, members, rng, options: As for `etkf`.

    Example:
        >>> y = ref.Observation(ref.Network([0], 1), [7])
        >>> system = ref.System(ref.LinearModel([[1]]), [y], mean=[1], covariance=1)
        >>> ref.enkf(system, 500, np.random.default_rng(0)).mean[1].round()  # Near (1 + 7) / 2.
        array([4.])
    """
    scheme = Scheme(system, members, rng, {"update": "stochastic"} | options)
    return run_filter("stochastic EnKF", scheme)


@reports_blow_ups
def etkf(system: System, members: int | Array, rng: np.random.Generator, **options: Any) -> Result:
    """The ensemble transform Kalman filter, with the symmetric root (Hunt et al. 2007).

        Pw = [(N-1) I + Y' R^-1 Y]^-1      w = Pw Y' R^-1 d      W = [(N-1) Pw]^(1/2)
        Xa = xm 1' + A (w 1' + W)

    Args:
        system: The problem, which may be nonlinear.
        members: Their number N, at least 2, or the initial members, of shape ([runs], N, n).
        rng: The source of every random number.
        **options: These, which all ensemble methods share.
            update: "transform", "stochastic" or "seik". The default is the method's own.
            inflation: Multiplies the covariance, at times with observations. The default is 1.
            inflate: Whether it acts on the "forecast", as by default, or on the "analysis".
            rotate: True rotates the members at random, keeping their mean and covariance.
            localisation: A `Localisation`, for a local analysis. R must be diagonal.
            covariance_localisation: One that tapers covariances instead, in a stochastic update.
            exact_sampling: True gives initial members and model noise exactly the stated moments.
            keep_members: False keeps only means and variances.

    Example:
        >>> y = ref.Observation(ref.Network([0], 1), [7])
        >>> system = ref.System(ref.LinearModel([[1]]), [y, y], mean=[1], covariance=1)
        >>> run = ref.etkf(system, 5, np.random.default_rng(0), exact_sampling=True)
        >>> np.allclose(run.mean, ref.kalman_filter(system).mean)
        True
    """
    return run_filter("ETKF", Scheme(system, members, rng, options))


@reports_blow_ups
def letkf(
    system: System,
    members: int | Array,
    rng: np.random.Generator,
    *,
    localisation: Localisation,
    **options: Any,
) -> Result:
    """The local ETKF: weights for each point, with R^-1 tapered by distance (Hunt et al. 2007).

    Args:
        system, members, rng, options: As for `etkf`. R must be diagonal.
        localisation: Which observations reach each variable, and how strongly.

    Example:
        >>> y, near = ref.Observation(ref.Network([0], 1), [7]), ref.Localisation.ring(40, 1)
        >>> system = ref.System(ref.Lorenz96(), [y], mean=np.ones(40), covariance=1)
        >>> run = ref.letkf(system, 5, np.random.default_rng(0), localisation=near)
        >>> np.flatnonzero(abs(run.increments[1]) > 1e-9).tolist()  # The site and its neighbours.
        [0, 1, 39]
    """
    scheme = Scheme(system, members, rng, options | {"localisation": localisation})
    return run_filter("LETKF", scheme)


@reports_blow_ups
def letkf_4d(
    system: System, members: int | Array, rng: np.random.Generator, *, window: int, **options: Any
) -> Result:
    """4D-LETKF, or without localisation 4D-ETKF: one analysis for `window` cycles.

    Y, d and R are stacked over the window, each observation being compared with the members at
    its own time, and the weights are applied at all of its times (Hunt et al. 2007).

    Args:
        system, members, rng, options: As for `etkf`.
        window: Cycles in each window. The last window may be shorter.

    Example:
        >>> y = ref.Observation(ref.Network([0], 1), [7])
        >>> system = ref.System(ref.LinearModel([[1]]), [y, y], mean=[1], covariance=1)
        >>> run = ref.letkf_4d(system, 5, np.random.default_rng(0), window=2, exact_sampling=True)
        >>> run.mean[1:, 0].round(6)  # Both times have seen both observations.
        array([5., 5.])
    """
    scheme, window = Scheme(system, members, rng, options), whole("window", window, 1)
    forecasts, analyses, ensemble = Record(scheme), Record(scheme), scheme.initial
    for first in range(1, system.cycles + 1, window):
        span = range(first, min(first + window, system.cycles + 1))
        prior = posterior = np.array([ensemble := scheme.forecast(ensemble, k) for k in span])
        if seen := {k: one for k in span if (one := system.observation(k))}:
            prior = scheme.inflated(prior, "forecast")
            parts = [Evidence.observing(one, prior[k - first]) for k, one in seen.items()]
            update = scheme.update(Evidence.stacked(parts))
            posterior = scheme.inflated(update.apply(prior), "analysis")
        for k in span:
            forecasts[k], analyses[k] = prior[k - first], posterior[k - first]
        ensemble = posterior[-1]
    return analyses.result("4D-LETKF", forecasts, window=window)
