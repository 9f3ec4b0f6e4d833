"""The coupled experiments in Kalnay (2011), after Singleton (2011). Neither gives figures."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from resmooth import reference as ref
from resmooth.validation.measurement import Band
from resmooth.validation.trial import Trial
from resmooth.validation.twins import SUBSYSTEMS, analysis_error, fully_observed, on_attractor

BLOCK, VARIANCE = 8, 2.0
"""Model steps between observations, and their error variance."""
PROTOTYPE_ETKF = {"extratropics": 0.28, "tropics": 0.10, "ocean": 0.16}
PROTOTYPE_OCEAN = {10: (0.60, 0.51), 40: (1.61, 0.50)}
"""By blocks in a window: a separate prototype's RMSE without flux control, and with it."""

_USEFUL = Band(0, round(VARIANCE**0.5, 2), "an analysis must beat the observations' error")
_WORSE = Band(1, 100, "the paper finds that ensemble methods prefer short windows")
_BETTER = Band(0, 1, "the paper finds that 4D-Var prefers long windows")
_COMPARABLE = Band(0.5, 2, "the paper finds them alike; the band allows for an untuned B")


def coupled_filter(trial: Trial) -> None:
    """Many runs, as the tropics' score scatters by a fifth from one to the next."""
    if trial.length == "quick":  # Too short for the slow ocean to forget its first guess.
        return
    rng = trial.rng("coupled filter")
    system = fully_observed(ref.CoupledModel(steps=BLOCK), VARIANCE, 2100, 60, rng)
    result = ref.etkf(system, 10, rng, inflation=1.05, keep_members=False)
    for part, figure in PROTOTYPE_ETKF.items():
        band = trial.around([figure], 0.2, "a separate prototype, which had three runs")
        errors = analysis_error(result, 100, SUBSYSTEMS[part])
        trial.report_runs(f"coupled ETKF: RMSE, {part}", errors, band)


def coupled_methods(trial: Trial) -> None:
    runs, cycles, discarded = trial.size(
        quick=(12, 30, 10), default=(10, 600, 100), published=(10, 2100, 100)
    )
    rng, long = trial.rng("coupled"), 10
    system = fully_observed(ref.CoupledModel(steps=BLOCK), VARIANCE, cycles, runs, rng)
    apart = ref.Localisation(np.repeat([0, 1, 2], 3), 0, taper="box")
    ensemble: dict[str, Any] = {"system": system, "members": 10, "rng": rng, "inflation": 1.05}
    minimiser = ref.Minimiser(quasi_static=True, outer_loops=2, tolerance=0.01)
    variational = partial(ref.four_d_var, system, background_covariance=0.3, minimiser=minimiser)
    methods: dict[str, Callable[[], ref.Result]] = {
        "ETKF, 8-step window": partial(ref.etkf, **ensemble),
        "quasi outer loop, 8-step window": partial(ref.quasi_outer_loop, **ensemble),
        "LETKF by subsystem, 8-step window": partial(ref.letkf, localisation=apart, **ensemble),
        # Tuned on other runs: with less inflation it keeps losing the truth.
        "4D-ETKF, 80-step window": partial(
            ref.letkf_4d, system, 10, rng, window=long, inflation=5.0
        ),
        "4D-Var, 8-step window": partial(variational, window=1),
        "4D-Var, 80-step window": partial(variational, window=long),
    }
    scores = []
    for name in trial.steps("coupled model", list(methods)):
        result = methods[name]()
        errors = analysis_error(result, discarded)
        scores.append(trial.report_runs(f"coupled, {name}: RMSE", errors, _USEFUL, median=True))
    etkf, _, _, etkf_long, var_short, var_long = scores
    for quantity, ratio, band, holds in (
        ("ETKF, long / short window", etkf_long / etkf, _WORSE, etkf_long > etkf),
        ("4D-Var, long / short window", var_long / var_short, _BETTER, var_long < var_short),
        ("long 4D-Var / short ETKF", var_long / etkf, _COMPARABLE, var_long < 1.12 * etkf),
    ):
        trial.report(f"coupled RMSE, {quantity}", ratio, band, finding_holds=holds)


def flux_control(trial: Trial) -> None:
    """The ocean alone, from first-guess fluxes whose errors have SD 3 and correlation 0.8."""
    runs, cycles = trial.size(quick=(8, 40), default=(10, 400), published=(10, 2000))
    rng, coupled = trial.rng("fluxes"), ref.CoupledModel()
    fine = coupled.trajectory(on_attractor(coupled, runs, rng, 30), BLOCK * cycles)
    ocean, each_step = fine[::BLOCK, :, 6:], coupled.ocean_fluxes((fine[1:] + fine[:-1]) / 2)
    fluxes = each_step.reshape(cycles, BLOCK, runs, 3).mean(axis=1)
    error = 3 * rng.standard_normal(fluxes.shape)
    for k in range(1, cycles):
        error[k] = 0.8 * error[k - 1] + 0.6 * error[k]
    network = ref.Network([0, 1, 2], VARIANCE)
    system = ref.System(
        ref.ForcedOcean(steps=BLOCK),
        [ref.Observation(network, x + network.noise.sample(rng, (runs,))) for x in ocean[1:]],
        mean=np.c_[ocean[0] + rng.standard_normal((runs, 3)), fluxes[0]],
        covariance=1.0,
    )
    # Minimised all at once, half of the long ocean-only runs end in secondary minima.
    minimiser = ref.Minimiser(quasi_static=True, extension=10, outer_loops=3, tolerance=0.1)
    for window in trial.steps("flux control", list(PROTOTYPE_OCEAN)):
        assimilate = partial(
            ref.flux_control, system, window=window, first_guess=fluxes + error, minimiser=minimiser
        )
        alone = assimilate(background_covariance=4.0, flux_covariance=0.0)
        controlled = assimilate(background_covariance=1.0, flux_covariance=9.0)
        label, scores = f"{BLOCK * window}-step window", []
        results = {"ocean-only 4D-Var": alone, "flux control": controlled}
        for (name, result), figure in zip(results.items(), PROTOTYPE_OCEAN[window], strict=True):
            band = trial.around([figure], 0.2, "a separate prototype, which had one run")
            errors = ref.rmse(result.mean[1:, :, :3], ocean[1:])
            scores.append(trial.report_runs(f"{name}, {label}: ocean RMSE", errors, band))
    ratio, band = scores[0] / scores[1], Band(1, 100, "the paper finds that flux control wins")
    trial.report(f"ocean-only / flux control, {label}", ratio, band, finding_holds=ratio > 2)
    left = np.mean(ref.rmse(controlled.mean[1:, :, 3:], fluxes) / ref.rmse(fluxes + error, fluxes))
    band = Band(0.6, 1.1, "the paper finds no improvement, and a separate prototype found 0.79")
    trial.report(f"flux error after / before, {label}", left, band, finding_holds=left > 0.88)
