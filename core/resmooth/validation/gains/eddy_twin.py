"""A reanalysis of the eddying channel by a local ensemble filter, and its files."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from resmooth.netcdf_codec import NETCDF_LOCK
from resmooth.reference import Localisation
from resmooth.reference.ensembles.weights import inflate
from resmooth.validation.gains.channel import CYCLE_DAYS, DEPTHS, Channel
from resmooth.validation.gains.local_ensemble import Observed, analyse

MEMBERS = 20
FULL, SMALL = (32, 48), (20, 30)
"""Rows and columns."""
_RADIUS, _INFLATION = 5.0, 1.08
_TRUE_DRAG, _MODEL_DRAG = 1.2, 1.1
_SPIN_UP, _SETTLING = 40, 10
_OBSERVATION_SD = np.array([0.02, 0.2, 0.05, 0.02])
"""For each stored field: sea level, then temperature from the top down."""
_TRACK_SPACING, _SST_SHARE, _PROFILE_SHARE = 24, 0.03, 0.012


@dataclass(frozen=True)
class EddyTwin:
    """Arrays are (cycle, wet point, member, field); the truth has one member."""

    channel: Channel
    truth: np.ndarray
    forecast: np.ndarray
    analysis: np.ndarray
    observed: list[Observed]

    def gridded(self, values: np.ndarray) -> xr.Dataset:
        """zos and thetao, from (cycle, wet point, [member], field)."""
        wet, moved = self.channel.wet, np.moveaxis(values, 1, -1)
        grid = np.full((*moved.shape[:-1], *wet.shape), np.nan, np.float32)
        grid[..., wet] = moved
        first = ("time", "member")[: values.ndim - 2]
        axes = _coordinates(
            np.arange(len(values)), DEPTHS, self.channel.latitude, self.channel.longitude
        )
        return xr.Dataset(
            {
                "zos": ((*first, "lat", "lon"), grid[..., 0, :, :], {"units": "m"}),
                "thetao": ((*first, "depth", "lat", "lon"), grid[..., 1:, :, :], {"units": "degC"}),
            },
            {dim: (dim, *axis) for dim, axis in axes.items()},
        )

    def write(self, folder: Path) -> dict[str, str]:
        """Gives the path of the truth, the assimilated observations, and of each stage's files.

        The stages are `analysis` and `forecast`, each also with `_sd` and `_members`.
        """
        paths = {}

        def save(name: str, dataset: xr.Dataset) -> None:
            paths[name] = str(folder / f"{name}.nc")
            with NETCDF_LOCK:
                dataset.to_netcdf(paths[name], engine="netcdf4")

        folder.mkdir(parents=True, exist_ok=True)
        save("truth", self.gridded(self.truth[:, :, 0]))
        save("assimilated", self._points())
        for stage, members in (("analysis", self.analysis), ("forecast", self.forecast)):
            save(stage, self.gridded(members.mean(axis=2)))
            save(f"{stage}_sd", self.gridded(members.std(axis=2, ddof=1)))
            save(f"{stage}_members", self.gridded(members))
        return paths

    def _points(self) -> xr.Dataset:
        cycles = np.repeat(np.arange(len(self.observed)), [len(one.sd) for one in self.observed])
        points, fields, values = (
            np.concatenate([getattr(one, key) for one in self.observed])
            for key in ("points", "fields", "values")
        )
        rows, columns = np.argwhere(self.channel.wet)[points].T
        places = self.channel.latitude[rows], self.channel.longitude[columns]
        table = _coordinates(cycles, np.r_[0, DEPTHS][fields], *places) | {
            "zos": (np.where(fields == 0, values, np.nan), {"units": "m"}),
            "thetao": (np.where(fields > 0, values, np.nan), {"units": "degC"}),
        }
        return xr.Dataset({name: ("point", *column) for name, column in table.items()})


def write_archive(
    folder: Path, cycles: int, rng: np.random.Generator, shape: tuple[int, int] = FULL
) -> dict[str, str]:
    """Run the filter and write its archive. `EddyTwin.write` names the paths."""
    return reanalyse(cycles, rng, shape).write(folder)


def reanalyse(cycles: int, rng: np.random.Generator, shape: tuple[int, int] = FULL) -> EddyTwin:
    """The members have too little drag, and know the random forcing only by its statistics."""
    nature, model = Channel(*shape, _TRUE_DRAG), Channel(*shape, _MODEL_DRAG)
    local, stored = localisation(model, _RADIUS), len(_OBSERVATION_SD)
    start = nature.spun_up(_SPIN_UP, rng)
    state, ensemble = start + 4 * nature.noise(1, rng), start + 4 * model.noise(MEMBERS, rng)
    truths, forecasts, analyses = (
        np.empty((cycles, model.wet.sum(), count, stored), np.float32)
        for count in (1, MEMBERS, MEMBERS)
    )
    observations = []
    for cycle in range(-_SETTLING, cycles):
        state = nature.advance(state) + nature.noise(1, rng)
        truth = nature.packed(state)
        observed = _observe(nature.wet, truth[:, 0], rng)
        ensemble = model.advance(ensemble) + model.noise(MEMBERS, rng)
        forecast = inflate(model.packed(ensemble), _INFLATION)
        analysis = analyse(forecast, observed, local)
        ensemble = model.unpacked(analysis)
        if cycle >= 0:
            truths[cycle], forecasts[cycle], analyses[cycle] = (
                one[..., :stored] for one in (truth, forecast, analysis)
            )
            observations.append(observed)
    return EddyTwin(model, truths, forecasts, analyses, observations)


def localisation(channel: Channel, radius: float) -> Localisation:
    """The half-width is in grid points. Weights are found at every second one."""
    period = (np.inf, len(channel.longitude))
    return Localisation(np.argwhere(channel.wet), radius, period=period, stride=2)


def _observe(wet: np.ndarray, truth: np.ndarray, rng: np.random.Generator) -> Observed:
    """Slanting altimeter tracks, scattered surface temperatures and a few profiles."""
    rows, columns = np.nonzero(wet)
    across = columns + rng.choice([-1, 1]) * (rows // 2) + rng.integers(_TRACK_SPACING)
    seen = np.zeros((len(rows), len(_OBSERVATION_SD)), bool)
    seen[:, 0] = across % _TRACK_SPACING == 0
    seen[:, 1] = rng.random(len(rows)) < _SST_SHARE
    seen[rng.random(len(rows)) < _PROFILE_SHARE, 1:] = True
    points, fields = np.nonzero(seen)
    sd = _OBSERVATION_SD[fields]
    return Observed(points, fields, rng.normal(truth[points, fields], sd), sd)


def _coordinates(
    cycles: np.ndarray, depths: np.ndarray, lats: np.ndarray, lons: np.ndarray
) -> dict:
    return {
        "time": (CYCLE_DAYS * cycles, {"units": "days since 2020-01-01"}),
        "depth": (depths, {"units": "m", "positive": "down"}),
        "lat": (lats, {"units": "degrees_north"}),
        "lon": (lons, {"units": "degrees_east"}),
    }
