"""Running in place and the quasi outer loop: analysing again from a smoothed start."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from resmooth.reference.checks import whole, within
from resmooth.reference.ensembles.scheme import Record, Scheme
from resmooth.reference.ensembles.weights import Evidence, inflate, split
from resmooth.reference.linear_algebra import Array
from resmooth.reference.problem.system import System
from resmooth.reference.result import Result, reports_blow_ups

Rerun = Callable[[Array, Array, Array, int], tuple[Array, Array]]
"""(start, smoothed start, latest analysis, k) -> (new start, new forecast)."""


def _iterate(method: str, scheme: Scheme, rerun: Rerun, most: int, threshold: float) -> Result:
    scheme.refuse(method, "inflate", "covariance_localisation")
    system, rho, most = scheme.system, scheme.options.inflation, whole("analyses", most, 1)
    forecasts, analyses, analysis = Record(scheme), Record(scheme), scheme.initial
    counts = np.zeros((system.cycles + 1, *system.runs), int)
    for k, observation in enumerate(system.observations, 1):
        start = analysis
        forecast = analysis = scheme.forecast(start, k)
        forecasts[k] = forecast if observation is None else inflate(forecast, rho)
        improving, misfit = np.ones(system.runs, bool), np.full(system.runs, np.inf)
        for done in range(1, most + 1) if observation else ():
            assert observation is not None
            evidence = Evidence.observing(observation, forecast)
            previous, misfit = misfit, np.sqrt(np.mean(evidence.innovation**2, axis=-1))
            improving &= previous - misfit > threshold
            if not improving.any():
                break
            # Inflation goes into the weights, so that the start is inflated as the forecast is.
            update = scheme.update(replace(evidence, anomalies=np.sqrt(rho) * evidence.anomalies))
            latest = update.apply(inflate(forecast, rho))
            analysis = np.where(improving[..., None, None], latest, analysis)
            counts[k] += improving
            if done < most:
                start, forecast = rerun(start, update.apply(inflate(start, rho)), latest, k)
        analyses[k] = analysis
    details = {"analyses": counts, "reuses_observations": most > 1}
    return analyses.result(method, forecasts, details=details)


@reports_blow_ups
def running_in_place(
    system: System,
    members: int | Array,
    rng: np.random.Generator,
    *,
    analyses: int = 10,
    threshold: float = 0.001,
    jitter: float = 1e-4,
    **options: Any,
) -> Result:
    """Running in place (Kalnay and Yang 2010; Yang et al. 2012).

        m0 <- m0 + A0 w      A0 <- A0 W + noise of SD `jitter`

    The members are rerun from there and analysed with the same observations. Inflation acts in
    each analysis. On a linear system j analyses equal a filter with R/j, so the spread is no
    posterior. Detail: `analyses`, the number made at each time.

    Args:
        system, members, rng, options: As for `etkf`, less `inflate` and `covariance_localisation`.
        analyses: The most that are made at one time.
        threshold: They stop once the forecast's RMS misfit, in observation SDs, falls by no more.
        jitter: In the state's units.

    Example:
        >>> y, rng = ref.Observation(ref.Network([0], 1), [7]), np.random.default_rng(0)
        >>> system = ref.System(ref.LinearModel([[1]]), [y], mean=[1], covariance=1)
        >>> run = ref.running_in_place(system, 5, rng, analyses=2, exact_sampling=True)
        >>> run.mean[1].round(2)  # (1 + 7 + 7) / 3
        array([5.])
    """
    scheme, jitter = Scheme(system, members, rng, options), within("jitter", jitter, 0)

    def rerun(start: Array, smoothed: Array, analysis: Array, k: int) -> tuple[Array, Array]:
        start = smoothed + jitter * scheme.centred_noise(system.size)
        return start, scheme.forecast(start, k)

    return _iterate("running in place", scheme, rerun, analyses, threshold)


@reports_blow_ups
def quasi_outer_loop(
    system: System,
    members: int | Array,
    rng: np.random.Generator,
    *,
    analyses: int = 3,
    threshold: float = 0.01,
    jitter: float = 4e-4,
    fixed_anomalies: bool = False,
    **options: Any,
) -> Result:
    """The quasi outer loop: `running_in_place`, but rerunning only the mean (Yang et al. 2012).

    The new forecast is M(m0) plus the latest analysis anomalies and noise of SD `jitter`.

    Args:
        system, members, rng, analyses, threshold, jitter, options: As for `running_in_place`.
        fixed_anomalies: Rerun all members instead, from the new m0 with the first A0.

    Example:
        >>> y = ref.Observation(ref.Network([0], 1), [7])
        >>> system = ref.System(ref.LinearModel([[1]]), [y, None], mean=[1], covariance=1)
        >>> ref.quasi_outer_loop(system, 5, np.random.default_rng(0)).details["analyses"].tolist()
        [0, 3, 0]
    """
    scheme, jitter = Scheme(system, members, rng, options), within("jitter", jitter, 0)

    def rerun(start: Array, smoothed: Array, analysis: Array, k: int) -> tuple[Array, Array]:
        mean, noise = split(smoothed)[0], jitter * scheme.centred_noise(system.size)
        if fixed_anomalies:
            start = mean + split(start)[1]
            return start, scheme.forecast(start, k) + noise
        return smoothed, system.model.advance(mean, k) + split(analysis)[1] + noise

    return _iterate("quasi outer loop", scheme, rerun, analyses, threshold)
