"""Ensemble smoothers. They take the ensemble filters' `options`."""

from dataclasses import replace
from typing import Any

import numpy as np

from resmooth.reference.checks import whole
from resmooth.reference.ensembles.scheme import Record, Scheme
from resmooth.reference.ensembles.weights import Evidence, split
from resmooth.reference.filters.ensemble import cycles
from resmooth.reference.linear_algebra import Array, pseudo_inverse
from resmooth.reference.problem.system import System
from resmooth.reference.result import Result, reports_blow_ups, require_one_update


@reports_blow_ups
def enks(
    system: System,
    members: int | Array,
    rng: np.random.Generator,
    *,
    lag: int | None = None,
    **options: Any,
) -> Result:
    """The ensemble Kalman smoother (Evensen and van Leeuwen 2000).

    Each analysis applies its update, X <- xm 1' + A (w 1' + W), to the `lag` ensembles before it
    too, or to all of them. Those are not inflated. The filter's own run is in `filtered`.

    Args:
        system, members, rng, options: As for `etkf`.
        lag: In cycles, observed or not. None sets no limit.

    Example:
        >>> model, y = ref.LinearModel([[1]]), ref.Observation(ref.Network([0], 1), [5])
        >>> walk = ref.System(model, [None, y], mean=[1], covariance=1, model_noise=1)
        >>> run = ref.enks(walk, 5, np.random.default_rng(0), exact_sampling=True)
        >>> np.allclose(run.mean, ref.posterior(walk).mean)
        True
    """
    scheme = Scheme(system, members, rng, options)
    lag = system.cycles if lag is None else min(whole("lag", lag, 0), system.cycles)
    forecasts, analyses, smoothed = Record(scheme), Record(scheme), Record(scheme)
    recent = np.zeros((lag + 1, *scheme.initial.shape))  # Time k is in slot k modulo lag + 1.
    recent[0] = scheme.initial
    for k, forecast, analysis, update in cycles(scheme):
        forecasts[k], analyses[k] = forecast, analysis
        if update is not None:
            recent[:k] = update.apply(recent[:k])
        recent[k % (lag + 1)] = analysis
        if k >= lag:
            smoothed[k - lag] = recent[(k - lag) % (lag + 1)]
    for k in range(system.cycles - lag + 1, system.cycles + 1):
        smoothed[k] = recent[k % (lag + 1)]
    return smoothed.result("EnKS", filtered=analyses.result("ensemble filter", forecasts))


def no_cost_smoother(
    system: System, members: int | Array, rng: np.random.Generator, **options: Any
) -> Result:
    """The weights found at time k, applied to the analysis at k - 1 (Kalnay et al. 2007).

    Args:
        system, members, rng, options: As for `etkf`.

    Example:
        >>> y = ref.Observation(ref.Network([0], 1), [7])
        >>> system = ref.System(ref.LinearModel([[1]]), [None, y], mean=[1], covariance=1)
        >>> run = ref.no_cost_smoother(system, 5, np.random.default_rng(0), exact_sampling=True)
        >>> run.mean[:, 0].round(6)  # The observation at time 2 reaches time 1, but not time 0.
        array([1., 4., 4.])
    """
    return replace(enks(system, members, rng, lag=1, **options), method="no-cost smoother")


@reports_blow_ups
def ensemble_smoother(
    system: System,
    members: int | Array,
    rng: np.random.Generator,
    *,
    sequential: bool = False,
    **options: Any,
) -> Result:
    """The ensemble smoother: a free run, corrected with no rerun (van Leeuwen and Evensen 1996).

    Args:
        system, members, rng, options: As for `etkf`.
        sequential: Make an update for each time's observations, and not one from all of them.
            Either way, an update is applied at every time.

    Example:
        >>> model, y = ref.LinearModel([[1]]), ref.Observation(ref.Network([0], 1), [5])
        >>> walk = ref.System(model, [None, y], mean=[1], covariance=1, model_noise=1)
        >>> run = ref.ensemble_smoother(walk, 5, np.random.default_rng(0), exact_sampling=True)
        >>> np.allclose(run.mean, ref.posterior(walk).mean)
        True
    """
    scheme = Scheme(system, members, rng, options)
    free = [scheme.initial]
    for k in range(1, system.cycles + 1):
        free.append(scheme.forecast(free[-1], k))
    X = scheme.inflated(np.array(free), "forecast")
    seen = [(k, one) for k, one in enumerate(system.observations, 1) if one]
    for batch in [[one] for one in seen] if sequential or not seen else [seen]:
        evidence = Evidence.stacked([Evidence.observing(one, X[k]) for k, one in batch])
        X = scheme.update(evidence).apply(X)
    record = Record(scheme)
    for k, ensemble in enumerate(scheme.inflated(X, "analysis")):
        record[k] = ensemble
    return record.result(f"{'sequential' if sequential else 'global'} ensemble smoother")


@reports_blow_ups
def ensemble_rts_smoother(filtered: Result) -> Result:
    """The ensemble Rauch-Tung-Striebel smoother, from a filter's members (Cosme et al. 2012).

        Xs_k = Xa_k + Aa_k Af_(k+1)^+ (Xs_(k+1) - Xf_(k+1))

    The pseudo-inverse drops singular values below 1e-10 of the largest. Nothing is localised, so
    after a local filter with fewer members than variables, prefer `enks`.

    Args:
        filtered: The result of `enkf`, `etkf` or `letkf`, with its members.

    Example:
        >>> model, y = ref.LinearModel([[1]]), ref.Observation(ref.Network([0], 1), [5])
        >>> walk = ref.System(model, [None, y], mean=[1], covariance=1, model_noise=1)
        >>> run = ref.etkf(walk, 5, np.random.default_rng(0), exact_sampling=True)
        >>> np.allclose(ref.ensemble_rts_smoother(run).mean, ref.posterior(walk).mean)
        True
    """
    name, remedy = "ensemble_rts_smoother", "Give it an ensemble filter run with keep_members"
    Xa = filtered.needs("members", name, remedy)
    Xf = filtered.needs("forecast", name, remedy).members
    require_one_update(filtered, name, "Give it the result of enkf, etkf or letkf")
    Xs = Xa.copy()
    for k in reversed(range(filtered.system.cycles)):
        inverse = pseudo_inverse(split(Xf[k + 1])[1], 1e-10, rank=Xa.shape[-2] - 1)
        Xs[k] += (Xs[k + 1] - Xf[k + 1]) @ inverse @ split(Xa[k])[1]
    return Result(
        method="ensemble RTS smoother",
        system=filtered.system,
        mean=Xs.mean(axis=-2),
        variance=Xs.var(axis=-2, ddof=1),
        members=Xs,
        filtered=filtered,
    )
