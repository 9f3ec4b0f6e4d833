"""Krysta et al. (2009): the reduced-order hybrid against static 4D-Var, on a double gyre."""

from typing import NamedTuple

import numpy as np

from resmooth import reference as ref
from resmooth.reference.linear_algebra import Array
from resmooth.reference.models.shallow_water import DEPTH, GRAVITY
from resmooth.validation.figures import Panel
from resmooth.validation.measurement import Band
from resmooth.validation.trial import Trial
from resmooth.validation.twins import analysis_error

WINDOW, YEAR, OBSERVATION_SD = 3, 36, 5.0
"""In cycles of ten days, and metres."""

_HELPS = Band(0, 1, "assimilation must beat the free run")
_OPEN = Band(-200, 100, "nothing is expected, as the set-up differs: only a breakdown fails")
_SHARE = Band(0, 1, "nothing is expected, as the set-up differs: any share is possible")


class Size(NamedTuple):
    cells: int
    steps_a_day: int
    spin_up_years: int
    reference_years: int
    rank: int
    windows: int


def run(trial: Trial) -> None:
    """The hybrid of 4D-Var and the SEEK smoother against static 4D-Var, on shallow water."""
    size = trial.size(
        quick=Size(10, 3, 1, 1, 10, 2),
        default=Size(40, 9, 4, 4, 40, 12),
        published=Size(80, 24, 5, 5, 100, 48),
    )
    model, every_second_day = (
        ref.ShallowWater(size.cells, steps=days * size.steps_a_day, dt=86400 / size.steps_a_day)
        for days in (10, 2)
    )
    state = model.rest()
    for _ in trial.steps("spinning up", range(size.spin_up_years)):
        state = model.trajectory(state, YEAR)[-1]
    sample = every_second_day.trajectory(state, 100)
    long_run = model.trajectory(sample[-1], size.reference_years * YEAR)
    # In these units the squared norm is the energy.
    scale = np.where(model.rest() > 0, 1, np.sqrt(GRAVITY / DEPTH))
    recent, best = (ref.eof_basis(one, size.rank, scale=scale) for one in (sample, long_run))
    bases = {
        "EOFs of the last 200 days": (recent, long_run[0]),
        "EOFs a year old": (recent, long_run[YEAR]),
        "EOFs of the long run": (best, long_run[0]),
    }
    network = ref.Network(np.arange(model.size)[model.parts["h"]], OBSERVATION_SD**2)
    panels = []
    for name in trial.steps("assimilating", list(bases)):
        (basis, start), networks = bases[name], [network] * (WINDOW * size.windows)
        system = ref.twin_experiment(
            model, networks, trial.rng(name), mean=sample.mean(axis=0), covariance=0, start=start
        )
        results = _assimilate(system, basis)
        is_published_case = name == next(iter(bases))
        _report_errors(trial, name, results, model, is_published_case, basis is best)
        if is_published_case and not results["hybrid"].blown_up:
            for when, rows, published in (
                ("first", basis, 0.24),
                ("last", results["hybrid"].details["basis"], 0.46),
            ):
                quality = ref.basis_quality(rows, long_run, scale=scale)
                trial.report(
                    f"{name}: quality of the {when} basis", quality, _SHARE, published=published
                )
        ends = results["hybrid"].window_ends
        lines = {
            method: np.sqrt((model.thickness(one.errors[ends]) ** 2).mean(axis=(1, 2)))
            for method, one in results.items()
        }
        panels.append(Panel(name, "day", "RMS error of h (m)", 10 * ends, lines))
    trial.draw("errors", panels)


def _assimilate(system: ref.System, basis: Array) -> dict[str, ref.Result]:
    minimiser, free = (
        ref.Minimiser(outer_loops=1),
        system.model.trajectory(system.mean, system.cycles),
    )
    return {
        "free run": ref.Result(method="free run", system=system, mean=free, window=WINDOW),
        "static": ref.four_d_var(system, window=WINDOW, basis=basis, minimiser=minimiser),
        "hybrid": ref.hybrid_4d_var(system, window=WINDOW, basis=basis, minimiser=minimiser),
    }


def _report_errors(
    trial: Trial,
    name: str,
    results: dict[str, ref.Result],
    model: ref.ShallowWater,
    is_published_case: bool,
    should_lose: bool,
) -> None:
    """Scored at the ends of the second half of the windows."""
    half, h = results["hybrid"].system.cycles // 2, model.parts["h"]
    for field, part, published in (("h", h, 50.0), ("u and v", slice(0, h.start), 25.0)):
        free, static, hybrid = (analysis_error(one, half, part) for one in results.values())
        if field == "h":
            trial.report_runs(f"{name}: h error, static / free run", static / free, _HELPS)
            trial.report_runs(f"{name}: h error, hybrid / free run", hybrid / free, _HELPS)
        gain = 100 * (1 - hybrid / static)
        trial.report(
            f"{name}: hybrid's gain on static in {field}, %",
            gain,
            _OPEN,
            published=published if is_published_case else None,
            finding_holds=bool(gain < 0) if should_lose else None,
        )
