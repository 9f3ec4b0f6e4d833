"""Kalnay (2011): the LETKF's tools, and ensemble against variational assimilation."""

from collections.abc import Callable
from functools import partial

import numpy as np

from resmooth import reference as ref
from resmooth.reference.linear_algebra import Array
from resmooth.validation.figures import Panel
from resmooth.validation.kalnay2011_coupled import coupled_filter, coupled_methods, flux_control
from resmooth.validation.measurement import Band
from resmooth.validation.trial import Trial
from resmooth.validation.twins import analysis_error, fully_observed, on_attractor

_QUASI_STATIC = ref.Minimiser(quasi_static=True, outer_loops=3, tolerance=0.01)
TABLE = (  # Steps between observations, method, its setting, published RMSE, a prototype's.
    (8, "ETKF", 1.08, 0.30, 0.295),
    (25, "ETKF", 2.0, 0.66, 0.74),
    (8, "quasi outer loop", 1.03, 0.27, 0.29),
    (25, "quasi outer loop", 1.08, 0.48, 0.50),
    (25, "running in place", 1.02, 0.35, 0.35),
    (8, "4D-Var", 4, 0.31, 0.33),
    (25, "4D-Var", 3, 0.53, 0.44),
)
"""The setting is the inflation, or for 4D-Var the observation times in a window."""
FAULTY_SITE = 10


def run(trial: Trial) -> None:
    """Outer loops, observation impact, parameter estimation and coupled assimilation."""
    _lorenz63_table(trial)
    _faulty_observation(trial)
    _parameters(trial)
    coupled_filter(trial)
    coupled_methods(trial)
    flux_control(trial)


def _lorenz63_table(trial: Trial) -> None:
    runs, cycles, discarded = trial.size(
        quick=(40, 24, 9), default=(24, 660, 60), published=(10, 2100, 100)
    )
    # Short cycles need more of them to settle, which matters only in a quick run.
    more = {8: trial.size(quick=36, default=0), 25: 0}
    systems = {
        steps: fully_observed(
            ref.Lorenz63(steps=steps), 2.0, cycles + more[steps], runs, trial.rng(f"{steps}")
        )
        for steps in (8, 25)
    }
    methods: dict[str, Callable[..., ref.Result]] = {
        "ETKF": ref.etkf,
        "quasi outer loop": ref.quasi_outer_loop,
        "running in place": ref.running_in_place,
    }
    for steps, name, setting, published, prototype in trial.steps("Lorenz-63", TABLE):
        label = f"Lorenz-63 every {steps} steps, {name}"
        if name == "4D-Var":
            method = partial(ref.four_d_var, background_covariance=0.3, minimiser=_QUASI_STATIC)
            result = method(systems[steps], window=int(setting))
        else:
            result = methods[name](systems[steps], 3, trial.rng(label), inflation=setting)
        band = trial.around([published, prototype], 0.12, "the paper or a separate prototype")
        errors = analysis_error(result, discarded + more[steps])
        trial.report_runs(f"{label}: RMSE", errors, band, median=True, published=published)


def _faulty_observation(trial: Trial) -> None:
    """One site's noise is four times what the filter is told, as in Liu and Kalnay (2008)."""
    runs, cycles, discarded = trial.size(quick=(2, 150, 20), default=(10, 1000, 50))
    rng, model, sites = trial.rng("impact"), ref.Lorenz96(), np.arange(40)
    stated = ref.Network(sites, 0.2**2)
    actual = stated.with_noise(np.where(sites == FAULTY_SITE, 0.8, 0.2) ** 2)
    mean = on_attractor(model, runs, rng)
    twin = ref.twin_experiment(model, [actual] * cycles, rng, mean=mean, covariance=0.04)
    told = [ref.Observation(stated, one.values) for one in twin.observations if one]
    filtered = ref.etkf(twin.replace(observations=told), 40, rng, inflation=1.1)
    band, lines = Band(50, 100, "most runs, where chance would give 2.5%"), {}
    for days in trial.steps("observation impact", trial.size(quick=[1], default=[1, 5])):
        times = range(discarded, cycles - 4 * days + 1)
        impact = np.mean([ref.observation_impact(filtered, k, 4 * days) for k in times], axis=0)
        worst = impact.argmax(axis=-1) == FAULTY_SITE
        found = 100 * np.where(filtered.blown_up, np.nan, worst).mean()
        quantity = f"runs whose most harmful site is the faulty one, {days}-day forecast, %"
        trial.report(quantity, found, band, finding_holds=found > 50)
        lines[f"{days}-day forecast"] = impact.mean(axis=0) / np.abs(impact.mean(axis=0)).max()
    title = f"Mean impact of each observation; that at {FAULTY_SITE} is faulty"
    trial.draw("impact", [Panel(title, "site", "impact / largest (positive harms)", sites, lines)])


def _parameters(trial: Trial) -> None:
    runs, cycles = trial.size(quick=(9, 150), default=(24, 1000))
    rng, true = trial.rng("parameters"), {"s": 10.0, "r": 28.0, "b": 8 / 3}

    def advance(states: Array, parameters: Array, k: int) -> Array:
        s, r, b = np.moveaxis(parameters, -1, 0)
        return ref.Lorenz63(steps=8, s=s, r=r, b=b).advance(states, k)

    result = ref.estimate_parameters(
        fully_observed(ref.Lorenz63(steps=8), 2.0, cycles, runs, rng),
        10,
        rng,
        advance=advance,
        guess=[12, 24, 3.5],
        covariance=np.square([2, 4, 0.7]),
        inflation=1.05,
    )
    panels = []
    for i, (name, value) in enumerate(true.items(), 3):
        band = trial.around([value], 0.03, "the true value; the first guesses are 14 to 31% off")
        estimates = result.mean[cycles // 2 :, :, i].mean(axis=0)
        trial.report_runs(f"Lorenz-63 parameter {name}, truly {value:.3g}", estimates, band)
        lines = {"mean of runs": result.mean[..., i].mean(axis=1), "truth": [value] * (cycles + 1)}
        panels.append(Panel(f"Parameter {name}", "cycle", name, np.arange(cycles + 1), lines))
    trial.draw("parameters", panels)
