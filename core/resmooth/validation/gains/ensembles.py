"""The gains that need an ensemble, beside the best fixed gamma and a full smoother."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from resmooth import reference as ref
from resmooth.assess.tuning import find_decay
from resmooth.engine.run import execute
from resmooth.job.evidence import Evidence
from resmooth.job.model import Job
from resmooth.netcdf_codec import NETCDF_LOCK
from resmooth.progress import silent
from resmooth.reference.linear_algebra import Array
from resmooth.reference.models.ocean import OBSERVATION_SD, Ocean
from resmooth.validation.measurement import Band
from resmooth.validation.trial import Trial
from resmooth.validation.twins import fully_observed

LAG, MEMBERS = 10, 20
_HELPS = Band(0, 100, "it must not make the analysis worse")
_HEADLINE = Band(85, 200, "the target; it can pass 100, as a fixed lag is no ceiling")
_OCEAN = Band(0, 200, "no target is set, but it must help")
_CALIBRATED = Band(0.7, 1.4, "the spread must shrink about as much as the error does")


@dataclass(frozen=True)
class Twin:
    """An ensemble filter's run with its EnKS, and how its state lies on a grid."""

    smoothed: ref.Result
    spin_up: int
    wet: np.ndarray
    dims: tuple[str, ...] = ("x",)
    options: dict[str, Any] = field(default_factory=dict)

    def on_grid(self, states: Array) -> Array:
        gridded = np.full((*states.shape[:-1], *self.wet.shape), np.nan)
        gridded[..., self.wet] = states
        return gridded[self.spin_up :]


def _lorenz63(trial: Trial) -> Twin:
    cycles = trial.size(quick=250, default=3000)
    system = fully_observed(ref.Lorenz63(steps=8), 2.0, cycles, 1, trial.rng("63"))
    smoothed = ref.enks(system, MEMBERS, trial.rng("63 members"), lag=LAG, inflation=1.04)
    return Twin(smoothed, 50, np.ones(3, bool))


def _lorenz96(trial: Trial) -> Twin:
    cycles = trial.size(quick=150, default=1500)
    system = fully_observed(ref.Lorenz96(), 1.0, cycles, 1, trial.rng("96"))
    local = {"localisation": ref.Localisation.ring(40, 6), "inflation": 1.04}
    smoothed = ref.enks(system, MEMBERS, trial.rng("96 members"), lag=LAG, **local)
    return Twin(smoothed, 50, np.ones(40, bool), options={"periodic": True})


def _ocean(trial: Trial) -> Twin:
    """The demonstration ocean's top level, with a slower memory and weaker forcing."""
    ocean, rng = Ocean(*trial.size(quick=(8, 10), default=(14, 20))), trial.rng("ocean")
    top = np.flatnonzero(ocean.level == 0)
    transition = ocean.transition.toarray()[np.ix_(top, top)]
    transition *= np.exp(-1 / 20) / transition.sum(axis=1, keepdims=True)
    noise = 0.1 * ocean.noise[np.ix_(top, top)]
    networks = [
        ref.Network(np.sort(rng.choice(len(top), len(top) // 30, replace=False)), OBSERVATION_SD**2)
        for _ in range(trial.size(quick=80, default=400))
    ]
    start: dict[str, Any] = {
        "mean": np.zeros((1, len(top))),
        "covariance": 5 * noise,
        "model_noise": noise,
    }
    system = ref.twin_experiment(ref.LinearModel(transition), networks, rng, **start)
    local = ref.Localisation(np.c_[ocean.row[top], ocean.column[top]], 4)
    smoothed = ref.enks(system, MEMBERS, rng, lag=LAG, localisation=local, inflation=1.02)
    return Twin(smoothed, 20, ocean.wet[0], ("y", "x"))


def run(trial: Trial) -> None:
    systems = [("Lorenz-63", _lorenz63), ("Lorenz-96", _lorenz96), ("ocean", _ocean)]
    for name, make in trial.steps("systems", systems):
        _score(trial, name, make(trial))


def _score(trial: Trial, name: str, twin: Twin) -> None:
    filtered = twin.smoothed.needs("filtered", name, "")
    path, output = trial.scratch / f"{name}.nc", trial.scratch / f"{name}_smoothed.nc"
    fields = {"truth": filtered.system.truth}
    for stage, result in (("analysis", filtered), ("forecast", filtered.forecast)):
        fields |= {
            stage: result.mean,
            f"{stage}_variance": result.variance,
            f"{stage}_members": result.members,
        }
    archive = xr.Dataset()
    for key, values in fields.items():
        dims = ("time", "member") if key.endswith("members") else ("time",)
        archive[key] = (*dims, *twin.dims), twin.on_grid(values[:, 0])
    with NETCDF_LOCK:
        archive.to_netcdf(path, engine="netcdf4")

    def error(estimate: Array) -> float:
        return float(np.sqrt(np.nanmean((estimate - archive.truth.values) ** 2)))

    def smoothed(**options: Any) -> list[Array]:
        summary = execute(Job(**options, output=output, overwrite=True, workers=1))
        with NETCDF_LOCK, xr.open_dataset(output, engine="netcdf4") as written:
            return [
                written[key].values for one in summary.variables.values() for key in one.outputs
            ]

    def reduction(estimate: Array) -> float:
        return 100 * (1 - error(estimate) / error(archive.analysis.values))

    means = {stage: f"{path}#{stage}" for stage in ("analysis", "forecast")}
    variances = means | {f"{stage}_variance": f"{path}#{stage}_variance" for stage in means}
    truth = Evidence.parse({"reference": f"{path}#truth"})
    gamma = find_decay(Job(**means), truth, "gamma", silent).job.gamma
    members, spread = smoothed(
        **{stage: f"{path}#{stage}_members" for stage in means}, gain="members", **twin.options
    )
    estimates = {
        f"EnKS, lag {LAG}": twin.on_grid(twin.smoothed.mean[:, 0]),
        "best fixed gamma, found from the truth": smoothed(**means, gamma=gamma)[0],
        "variance gain, root form, rho estimated": smoothed(**variances, gain="variance")[0],
        "variance gain, linear form, rho estimated": smoothed(
            **variances, gain="variance", gain_form="linear"
        )[0],
        "members": members,
    }
    for method, estimate in estimates.items():
        trial.report(f"{name}, {method}: RMSE reduction, %", reduction(estimate), _HELPS)
    share = 100 * reduction(members) / reduction(estimates[f"EnKS, lag {LAG}"])
    trial.report(
        f"{name}, members: share of the EnKS's reduction, %",
        share,
        _OCEAN if name == "ocean" or trial.length == "quick" else _HEADLINE,
    )
    own = np.sqrt(np.nanmean(archive.analysis_variance.values)) / error(archive.analysis.values)
    after = np.sqrt(np.nanmean(spread**2)) / error(members)
    trial.report(
        f"{name}, members: sd over RMSE, relative to the filter's", after / own, _CALIBRATED
    )
