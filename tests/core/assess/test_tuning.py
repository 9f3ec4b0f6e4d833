"""`resmooth tune`: matching independent data, and choosing a decay."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import interpn

from helpers import oracle
from helpers.archives import (
    FINE,
    REAL_DATA,
    days,
    field,
    in_process,
    job,
    load,
    needs_real_data,
    pair,
    run,
    save,
    save_pair,
)
from resmooth import Evidence
from resmooth.assess.tuning import find_decay
from resmooth.engine.planning.layout import Sizes
from resmooth.progress import silent

BEST = np.array([0.3, 0.8])[:, None, None]


def tuned(find=None, sizes=Sizes(), options=None, **evidence):  # noqa: B008
    return find_decay(job(**options or {}), Evidence.parse(evidence), find, silent, sizes=sizes)


def values(result):
    return [level["value"] for level in result.variables["temp"]["levels"]]


@pytest.fixture
def truth():
    """An archive whose truth is its smoothed state under a known gamma at each level."""
    analysis, increments = pair(30, (2, 5, 6))
    analysis.temp[:, :, 0, 0] = np.nan
    save_pair(analysis, increments)
    return field(oracle.state(analysis.temp, increments.temp, BEST))


@pytest.mark.parametrize(
    "sizes", [Sizes(), Sizes(block_values=100, most_blocks_in_a_tile=1, threaded_from_values=1)]
)
def test_a_gridded_reference_and_held_out_scores(truth, sizes):
    noisy = (truth + np.random.default_rng(1).normal(0, 0.05, truth.temp.shape)).isel(
        time=slice(0, None, 2)
    )
    result = tuned(reference=save(noisy.rename(temp="truth"), "truth.nc"), sizes=sizes)
    assert values(result) == [0.3, 0.8] and not result.warnings
    figures = result.variables["temp"]
    assert figures["observations"] == 15 * 2 * 29
    assert figures["filter_rmse"] == pytest.approx(
        float(np.sqrt(((noisy - load("an.nc")) ** 2).temp.mean()))
    )
    assert figures["held_out_rmse"] == pytest.approx(0.05, rel=0.1)
    assert all(
        one["interval"][0] <= one["value"] <= one["interval"][1] for one in figures["levels"]
    )


def test_noise_is_not_rewarded_on_held_out_data():
    analysis, increments = pair(40, (2,))
    save_pair(analysis, increments)
    noise = np.random.default_rng(2).normal(0, 3, (20, 40, 2))
    results = [tuned(reference=save(analysis + one, "truth.nc")) for one in noise]
    ratios = [
        one.variables["temp"]["held_out_rmse"] / one.variables["temp"]["filter_rmse"]
        for one in results
    ]
    assert np.mean(ratios) > 1 and all("too few" in one.warnings[0] for one in results)


def test_the_job_file_runs_from_anywhere(truth, monkeypatch):
    save(truth, "truth.nc")
    words = [
        "tune",
        "--analysis",
        "an.nc#temp",
        "--increments",
        "inc.nc",
        "--reference",
        "truth.nc",
        "--save",
        "jobs/t.yaml",
    ]
    done = in_process(*words, "--find", "tau")
    assert done.exit_code == 0 and "depth 15 m" in done.stdout
    assert in_process(*words).exit_code == 2
    monkeypatch.chdir("jobs")
    assert in_process("smooth", "t.yaml").exit_code == 0
    oracle.assert_close(load("smoothed").temp, truth.temp.values, 1e-3)


@pytest.mark.parametrize("options", [{"lag": 2}, {"iau": "mean"}, {"remove_bias": "mean"}])
def test_candidates_are_smoothed_as_the_job_would_be(truth, options):
    run(gamma=0.55, output="truth.nc", **options)
    result = tuned(reference="truth.nc", options=options)
    assert values(result) == [0.55, 0.55] and result.variables["temp"]["held_out_rmse"] < 1e-12


def sampled(truth, count=1500):
    """Observations between the grid's points, by SciPy's interpolation."""
    rng = np.random.default_rng(3)
    at = {name: rng.uniform(truth[name][1], truth[name][-1], count) for name in ("lat", "lon")}
    at |= {"depth": rng.choice(truth.depth, count), "time": rng.choice(truth.time, count)}
    at = {name: xr.DataArray(column, dims="n") for name, column in at.items()}
    points = truth.sel(time=at.pop("time"), depth=at.pop("depth"))
    grid = (truth.lat.values, truth.lon.values)
    parts = [
        interpn(grid, plane, (lat, lon))[0]
        for plane, lat, lon in zip(
            points.temp.transpose("n", ...).values, at["lat"].values, at["lon"].values, strict=True
        )
    ]
    return xr.Dataset(
        {
            "temp": ("n", parts),
            "time": ("n", points.time.values + np.timedelta64(3, "h")),
            "depth": ("n", points.depth.values),
            **at,
        }
    )


@pytest.mark.parametrize("form", ["csv", "netcdf"])
def test_point_observations(truth, form):
    points = sampled(truth)
    points.temp[0], points.temp[1], points.lat[2], points.lat[3], points.lon[3] = (
        np.nan,
        -999,
        60,
        -10,
        100,
    )
    points.time[4] = np.datetime64("2021-01-01")
    if form == "csv":
        points.to_dataframe().to_csv("obs.csv", index=False)
    else:
        save(points.assign(temp=(points.temp + 273.15).assign_attrs(units="K")), "obs.nc")
    result = tuned(observations="obs.csv" if form == "csv" else "obs.nc", sizes=FINE)
    figures = result.variables["temp"]
    assert values(result) == [0.3, 0.8] and figures["held_out_rmse"] < 1e-9
    assert figures["skipped"] == dict.fromkeys(
        [
            "missing",
            "outside the period",
            "outside the grid",
            "on land",
            "grossly unlike the analysis",
        ],
        1,
    )


def test_profiles_in_netcdf(truth):
    profiles = (
        truth.isel(lat=[2, 3], lon=slice(1, None))
        .stack(profile=["time", "lat", "lon"])
        .reset_index("profile")
    )
    result = tuned(
        observations=save(profiles.rename(temp="TEMP", time="JULD", lat="LATITUDE"), "argo.nc")
    )
    assert values(result) == [0.3, 0.8] and result.variables["temp"]["observations"] == 600


def test_uneven_cycles_get_a_tau():
    hours = np.cumsum(np.random.default_rng(0).integers(5, 40, 40))
    analysis, increments = pair(shape=(20,), times=days(1).values + hours.astype("m8[h]"))
    save_pair(analysis, increments)
    gains = np.exp(-np.r_[np.diff(hours), 1] / 50)[:, None]
    result = tuned(
        reference=save(
            analysis.copy(data={"temp": oracle.state(analysis.temp, increments.temp, gains)}),
            "truth.nc",
        )
    )
    assert result.found == "tau" and float(values(result)[0][:-1]) == pytest.approx(50, rel=0.1)


@needs_real_data
def test_dappers_truth_and_its_assimilated_observations():
    path = REAL_DATA / "dapper/dapper_l63.nc"
    words = [
        "tune",
        "--analysis",
        f"{path}#analysis",
        "--increments",
        f"{path}#increment",
        "--json",
        "--overwrite",
    ]
    honest, spoilt = (
        json.loads(in_process(*words, "--reference", f"{path}#{name}").stdout)
        for name in ("truth", "observation")
    )
    assert honest["variables"]["analysis"]["held_out_rmse"] == pytest.approx(0.622, abs=0.003)
    assert not honest["warnings"] and "assimilated" in spoilt["warnings"][0]
