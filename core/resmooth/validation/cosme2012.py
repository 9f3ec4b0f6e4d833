"""Cosme et al. (2012): on a linear Gaussian system, all smoothers are one and the same."""

from collections import defaultdict

import numpy as np

from resmooth import reference as ref
from resmooth.validation.figures import Panel
from resmooth.validation.measurement import Band
from resmooth.validation.trial import Trial

SIZE, OBSERVED, CYCLES, LAG, MEMBERS = 4, 2, 6, 2, 40
_EXACT = Band(0, 1e-9, "equal in exact arithmetic, so only rounding")
_PSEUDO_INVERSE = Band(0, 1e-7, "only rounding, but amplified by a pseudo-inverse")


def run(trial: Trial) -> None:
    """Every smoother against the brute-force posterior."""
    rng, errors = trial.rng("systems"), defaultdict(list)
    for _ in trial.steps("random systems", range(trial.size(quick=5, default=50))):
        system = _random_system(rng)
        given = [ref.posterior(system, until=k) for k in range(CYCLES + 1)]
        for name, (result, lag) in _estimates(system, rng).items():
            errors[name].append(_largest_error(result, given, lag))
    for name, found in errors.items():
        band, worst = _PSEUDO_INVERSE if name == "ensemble RTS" else _EXACT, np.max(found)
        quantity = f"{name} minus the brute-force posterior"
        trial.report(quantity, worst, band, finding_holds=worst <= band.high)
    title, numbers = "Distance from the brute-force posterior", np.arange(len(found))
    trial.draw("errors", [Panel(title, "system", "largest difference", numbers, errors, log=True)])


def _random_system(rng: np.random.Generator) -> ref.System:
    """Time-varying, with full Q and R, a non-symmetric M and fewer observations than states."""

    def covariances(count: int, size: int) -> np.ndarray:
        roots = rng.standard_normal((count, size, size))
        return roots @ roots.mT / size + 0.1 * np.eye(size)

    model = ref.LinearModel(0.5 * rng.standard_normal((CYCLES, SIZE, SIZE)))
    noises = covariances(CYCLES, OBSERVED)
    return ref.twin_experiment(
        model,
        [ref.Network(rng.standard_normal((OBSERVED, SIZE)), noise) for noise in noises],
        rng,
        mean=rng.standard_normal(SIZE),
        covariance=covariances(1, SIZE)[0],
        model_noise=covariances(CYCLES, SIZE),
    )


def _estimates(system: ref.System, rng: np.random.Generator) -> dict[str, tuple[ref.Result, int]]:
    """Each method's result, and how many later observations it has seen."""
    filtered, ensemble = ref.kalman_filter(system), (system, MEMBERS, rng)
    whole_interval = {
        "fixed-interval sequential smoother": ref.fixed_interval_smoother(filtered),
        "RTS smoother": ref.rts_smoother(filtered),
        "two-filter smoother": ref.two_filter_smoother(filtered),
        "global joint smoother": ref.joint_smoother(system),
        "sequential joint smoother": ref.joint_smoother(system, sequential=True),
        "global ensemble smoother": ref.ensemble_smoother(*ensemble, exact_sampling=True),
        "sequential ensemble smoother": ref.ensemble_smoother(
            *ensemble, sequential=True, exact_sampling=True
        ),
        "EnKS": ref.enks(*ensemble, exact_sampling=True),
        "ensemble RTS": ref.ensemble_rts_smoother(ref.etkf(*ensemble, exact_sampling=True)),
    }
    return {
        "Kalman filter": (filtered, 0),
        "fixed-lag smoother": (ref.fixed_lag_smoother(filtered, LAG), LAG),
        "no-cost smoother": (ref.no_cost_smoother(*ensemble, exact_sampling=True), 1),
    } | {name: (result, CYCLES) for name, result in whole_interval.items()}


def _largest_error(result: ref.Result, given: list[ref.Result], lag: int) -> float:
    covariance = result.covariance
    if covariance is None:
        covariance = np.array([np.cov(one.T) for one in result.needs("members", "cosme2012", "")])
    differences = []
    for k in range(CYCLES + 1):
        exact = given[min(k + lag, CYCLES)]
        assert exact.covariance is not None
        differences += [result.mean[k] - exact.mean[k], *(covariance[k] - exact.covariance[k])]
    return float(np.abs(differences).max())
