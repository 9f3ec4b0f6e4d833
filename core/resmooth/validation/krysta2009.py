"""Krysta et al. (2009): the reduced-order hybrid against static 4D-Var, on a double gyre."""

from collections.abc import Iterator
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
_GROWTH = Band(0.1, 10, _OPEN.reason)


RECENT, STALE, BEST = "EOFs of the last 200 days", "EOFs a year old", "EOFs of the long run"


class Size(NamedTuple):
    cells: int
    steps_a_day: int
    years: int
    """Of spin-up, and again of the long run."""
    rank: int
    windows: int
    bases: tuple[str, ...] = (RECENT, STALE, BEST)


def run(trial: Trial) -> None:
    """The hybrid of 4D-Var and the SEEK smoother against static 4D-Var, on shallow water."""
    # Minutes allow the paper's rank on a coarse grid, or a low rank on one with more eddies.
    sizes = trial.size(
        quick=[Size(10, 3, 1, 10, 2)],
        default=[Size(20, 4, 4, 100, 12), Size(40, 9, 4, 30, 12, (RECENT,))],
        published=[Size(80, 24, 5, 100, 48)],
    )
    trial.draw("errors", [panel for size in sizes for panel in _compare(trial, size)])


def _compare(trial: Trial, size: Size) -> Iterator[Panel]:
    model, every_second_day = (
        ref.ShallowWater(size.cells, steps=days * size.steps_a_day, dt=86400 / size.steps_a_day)
        for days in (10, 2)
    )
    state, grid = model.rest(), f"{2000 // size.cells} km"
    for _ in trial.steps(f"{grid}, spinning up", range(size.years)):
        state = model.trajectory(state, YEAR)[-1]
    sample = every_second_day.trajectory(state, 100)
    long_run = model.trajectory(sample[-1], size.years * YEAR)
    # In these units the squared norm is the energy.
    scale = np.where(model.rest() > 0, 1, np.sqrt(GRAVITY / DEPTH))
    network = ref.Network(np.arange(model.size)[model.parts["h"]], OBSERVATION_SD**2)
    for origin in trial.steps(f"{grid}, assimilating", size.bases):
        name = f"{grid}, {size.rank} {origin}"
        basis = ref.eof_basis(long_run if origin == BEST else sample, size.rank, scale=scale)
        system = ref.twin_experiment(
            model,
            [network] * (WINDOW * size.windows),
            trial.rng(origin),
            mean=sample.mean(axis=0),
            covariance=0,
            start=long_run[YEAR if origin == STALE else 0],
        )
        results = _assimilate(system, basis)
        _report_errors(trial, name, results, model, origin)
        hybrid = results["hybrid"]
        if origin == RECENT and not hybrid.blown_up:
            first, last = (
                ref.basis_quality(rows, long_run, scale=scale)
                for rows in (basis, hybrid.details["basis"])
            )
            trial.report(f"{name}: first basis's quality", first, _SHARE, published=0.24)
            # The paper's point is that quality grows, which the last value alone would not show.
            trial.report(f"{name}: quality, last / first", last / first, _GROWTH, published=1.92)
        lines = {
            method: np.sqrt((model.thickness(one.errors[::WINDOW]) ** 2).mean(axis=(1, 2)))
            for method, one in results.items()
        }
        yield Panel(name, "day", "RMS error of h (m)", 10 * hybrid.window_ends, lines)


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
    origin: str,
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
            published=published if origin == RECENT else None,
            finding_holds=bool(gain < 0) if origin == BEST else None,
        )
