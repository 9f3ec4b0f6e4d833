"""Dong et al. (2023): the simplified smoother against full ones, on Lorenz-63."""

import numpy as np

from resmooth import reference as ref
from resmooth.reference.linear_algebra import Array
from resmooth.validation.figures import Panel
from resmooth.validation.measurement import NONE_LOST, Band
from resmooth.validation.production import smooth_archive
from resmooth.validation.trial import Trial

STEPS, LAG, GAMMA, SPIN_UP = 2000, 40, 0.9, 100
"""All per model step; x is observed every fifth."""
STATIC_COVARIANCE = (1.35, 3.76, 3.26)
"""Forecast error variances from the authors' scripts."""
PUBLISHED_SHARE = {"extended": 70.0, "ensemble": 40.0}
INDEPENDENT_RMSE = {
    "extended": {
        "filter": (0.76, 1.18, 1.10),
        "simplified smoother": (0.59, 0.87, 1.04),
        "full smoother": (0.43, 0.61, 0.83),
    },
    "ensemble": {
        "filter": (0.75, 1.17, 1.09),
        "simplified smoother": (0.58, 0.87, 1.06),
        "full smoother": (0.44, 0.62, 0.85),
    },
}

_BETTER = Band(0, 1, "the paper's ranking: full smoother, simplified smoother, filter")
_SHARE = Band(40, 70, "between the paper's two figures; a separate prototype gave 51 to 55")
_SHARE_Z = Band(0, 40, "no harm to the unobserved z, and less gain than in x and y")
_CALIBRATED = Band(2 / 3, 1.5, "an uncertainty that is off by over half misleads")
_TRACKS = Band(0.5, 1, "the uncertainty rises and falls with the error")
_NEGATIVE = Band(0, 5, "the method allows some; a separate prototype had up to 1.9%")
_ROUNDING = Band(0, 1e-9, "the same sums in another order, so only rounding")


def run(trial: Trial) -> None:
    """The simplified smoother against full ones, on Lorenz-63."""
    runs, members = trial.size(quick=(20, 20), default=(100, 100))
    system = _twin(runs, trial.rng("observations"))
    for kind in trial.steps("filters and smoothers", ["extended", "ensemble"]):
        if kind == "extended":
            filtered = ref.extended_kalman_filter(
                system, blend=0.05, static_covariance=STATIC_COVARIANCE
            )
            full = ref.fixed_lag_smoother(filtered, LAG)
            modified = ref.modified_kalman_smoother(filtered, GAMMA, lag=LAG)
            _draw_decay(trial, filtered)
        else:
            rng = trial.rng("ensemble")
            full = ref.enks(system, members, rng, lag=LAG, inflation=1.02**2, keep_members=False)
            filtered = full.needs("filtered", "dong2023", "")
            modified = ref.modified_ensemble_smoother(filtered, GAMMA, lag=LAG)
        if filtered.blown_up.any():
            trial.report(f"{kind}: runs that blew up", filtered.blown_up.sum(), NONE_LOST)
            continue
        archive = ref.write_archive(filtered, trial.scratch / f"{kind}.nc")
        mean, variance = smooth_archive(archive, gamma=GAMMA)
        assert variance is not None
        simplified = ref.Result(
            method="DHM", system=system, mean=mean, variance=np.nan_to_num(variance)
        )
        estimates = {"filter": filtered, "simplified smoother": simplified, "full smoother": full}
        _score(trial, kind, estimates)
        trial.report(f"{kind}: negative variances, %", 100 * np.isnan(variance).mean(), _NEGATIVE)
        difference = np.abs(smooth_archive(archive, gamma=GAMMA, lag=LAG)[0] - modified.mean).max()
        trial.report(f"{kind}: engine at lag {LAG} minus {modified.method}", difference, _ROUNDING)
        _draw_increments(trial, kind, estimates)


def _twin(runs: int, rng: np.random.Generator) -> ref.System:
    x, both, start = ref.Network([0], 4.0), ref.Network([0, 1], 4.0), np.full(3, 5.0)
    networks = [None if k % 5 else x if k % 20 else both for k in range(1, STEPS + 1)]
    guess = start + 2 * rng.standard_normal((runs, 3))
    return ref.twin_experiment(ref.Lorenz63(), networks, rng, mean=guess, covariance=4, start=start)


def _score(trial: Trial, kind: str, estimates: dict[str, ref.Result]) -> None:
    """As in the paper: the RMS over runs at each step, then its mean over time units 1 to 20."""
    errors: dict[str, Array] = {}
    spreads: dict[str, Array] = {}
    for name, one in estimates.items():
        errors[name] = np.sqrt((one.errors**2).mean(axis=1))
        spreads[name] = np.sqrt(one.needs("variance", "dong2023", "").mean(axis=1))
    for i, variable in enumerate("xyz"):
        label = f"{kind}, {variable}"
        rmse = {name: error[SPIN_UP:, i].mean() for name, error in errors.items()}
        for name, value in rmse.items():
            band = trial.around([INDEPENDENT_RMSE[kind][name][i]], 0.12, "a separate prototype")
            trial.report(f"{label}: RMSE of the {name}", value, band)
        filtered, simplified, full = rmse.values()
        share, quantity = 100 * (filtered - simplified) / (filtered - full), "share of full gain, %"
        if variable == "z":
            nothing = 0.0 if kind == "extended" else None
            trial.report(f"{label}: {quantity}", share, _SHARE_Z, published=nothing)
        else:
            trial.report(f"{label}: {quantity}", share, _SHARE, published=PUBLISHED_SHARE[kind])
            ratios = {
                "simplified / filter": simplified / filtered,
                "full / simplified": full / simplified,
            }
            for name, ratio in ratios.items():
                trial.report(f"{label}: RMSE, {name}", ratio, _BETTER, finding_holds=ratio < 1)
        for name in ("simplified smoother", "full smoother"):
            error, spread = errors[name][SPIN_UP:, i], spreads[name][SPIN_UP:, i]
            trial.report(f"{label}: SD / RMSE, {name}", spread.mean() / error.mean(), _CALIBRATED)
            correlation = np.corrcoef(spread, error)[0, 1]
            trial.report(f"{label}: SD's correlation with RMSE, {name}", correlation, _TRACKS)
    panels = [
        Panel(
            f"{variable}, {kind} filter",
            "time",
            "RMS over runs",
            0.01 * np.arange(STEPS + 1),
            {f"error, {name}": error[:, i] for name, error in errors.items()},
            {f"spread, {name}": spread[:, i] for name, spread in spreads.items()},
        )
        for i, variable in enumerate("xyz")
    ]
    trial.draw(f"{kind}_errors", panels)


def _draw_increments(trial: Trial, kind: str, estimates: dict[str, ref.Result]) -> None:
    filtered, shown = estimates["filter"], np.arange(STEPS - 300, STEPS)
    changes = {name: one.mean - filtered.mean for name, one in estimates.items()}
    changes["filter"] = filtered.increments
    panels = [
        Panel(
            f"{variable} in the first run, {kind} filter",
            "time",
            "increment",
            0.01 * shown,
            {name: change[shown, 0, i] for name, change in changes.items()},
        )
        for i, variable in enumerate("xyz")
    ]
    trial.draw(f"{kind}_increments", panels)


def _draw_decay(trial: Trial, filtered: ref.Result) -> None:
    if trial.figures is None:
        return
    lags, decay = np.arange(LAG + 1), ref.covariance_decay(filtered, LAG).mean(axis=1)
    lines = dict(zip("xyz", decay.T, strict=True)) | {f"gamma^l, gamma = {GAMMA}": GAMMA**lags}
    title = "Error covariance between times, extended filter"
    trial.draw("decay", [Panel(title, "lag l, in steps", "share of that at lag 0", lags, lines)])
