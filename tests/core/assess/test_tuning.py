"""`resmooth tune`: matching independent data, choosing a decay, and CSV as people save it."""

import json
from pathlib import Path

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
from resmooth import Evidence, InputError
from resmooth.archive.assembly import open_archive
from resmooth.assess.tuning import find_decay
from resmooth.engine.planning.layout import Sizes
from resmooth.observations.matching import match, read_tables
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


def located(rows, header="time,lat,lon,value"):
    Path("obs.csv").write_text(
        "\n".join([header, *(f"2020-01-02,{','.join(map(str, row))},1" for row in rows)])
    )
    evidence = Evidence.parse({"observations": "obs.csv"})
    return match(open_archive(job()), evidence, read_tables(evidence, None))[0].fractions


def test_positions_on_a_global_grid_and_a_rotated_one():
    data = [
        one.assign_coords(lon=one.lon.copy(data=np.arange(0, 360, 30.0)), lat=one.lat[::-1].values)
        for one in pair(3, (3, 12))
    ]
    save_pair(*data)
    np.testing.assert_allclose(
        located([(-5, -15), (-6.25, 345), (-10, 45), (30, 0)]), [[0, 11.5], [0.5, 11.5], [2, 1.5]]
    )

    def position(y, x):  # Turned by 30 degrees, and across the date line.
        return 50 + 0.1 * (0.866 * y + 0.5 * x), (
            179.7 + 0.15 * (0.866 * x - 0.5 * y) + 180
        ) % 360 - 180

    lat, lon = position(*np.indices((8, 9)))
    save_pair(
        *(
            one.drop_vars(["lat", "lon"])
            .rename(lat="y", lon="x")
            .assign_coords(nav_lat=(("y", "x"), lat), nav_lon=(("y", "x"), lon))
            for one in pair(3, (8, 9))
        )
    )
    indices = np.random.default_rng(0).uniform(0, 7, (50, 2))
    lat, lon = position(*np.vstack([indices, [[-2, 3], [4, 11]]]).T)
    np.testing.assert_allclose(located(zip(lat, lon % 360, strict=True)), indices, atol=0.01)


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


PLAIN = (
    "time,lat,lon,depth,value\n2020-01-02 13:00,-7.5,101.25,10,15.5\n2020-01-13 "
    "00:00,-5,105,5,1014.25\n"
)
SAVED_AS = [
    PLAIN.encode("utf-8-sig"),
    PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    PLAIN.replace(",", ";").replace(".", ",").replace("1014", "1.014").encode(),
    ("Température, time series\n\n" + PLAIN + ",,,,\n").encode("cp1252"),
    ("sep=;\n" + PLAIN.replace(",", ";")).encode(),
    PLAIN.replace("value\n", "value\nUTC,degrees_north,degrees_east,m,degC\n").encode(),
    PLAIN.replace(
        "time,lat,lon,depth,value", '"Date", "Latitude (°N)","LON",Depth [m],Temp'
    ).encode(),
    PLAIN.replace("2020-01-02", "02/01/2020").replace("2020-01-13", "13/01/2020").encode(),
    PLAIN.replace("2020-01-02 13:00", "1/2/20 1:00 PM")
    .replace("2020-01-13 00:00", "1/13/20 12:00 AM")
    .encode(),
    PLAIN.replace("2020-01-02", "2-Jan-2020")
    .replace("2020-01-13 00:00", '"January 13, 2020"')
    .encode(),
    PLAIN.replace("2020-01-02 13:00", "2020-01-02T15:00:00+02:00")
    .replace("2020-01-13 00:00", "20200113")
    .encode(),
    PLAIN.replace("time", "date time").replace(",", "  ").encode(),
    PLAIN.replace("-7.5", "7.5 S")
    .replace(",-5", ",\u22125")
    .replace("105", "-255")
    .replace("1014.25", '"1,014.25"')
    .encode(),
]


@pytest.mark.parametrize("saved", SAVED_AS)
def test_csv_as_saved(truth, saved):
    Path("obs.csv").write_bytes(saved)
    evidence = Evidence.parse({"observations": "obs.csv"})
    found = match(open_archive(job()), evidence, read_tables(evidence, None))[0]
    assert (found.values.tolist(), found.steps.tolist()) == ([15.5, 1014.25], [2, 12])
    assert found.fractions.tolist() == [[0.5, 1, 0.5], [0, 2, 2]]


@pytest.mark.parametrize(
    ("text", "phrases"),
    [
        (
            PLAIN.replace("2020-01-02", "02/01/2020").replace("2020-01-13", "03/01/2020"),
            ["line 2", "--date-order"],
        ),
        ("time;lat;lon;depth;value\n2020-01-02;-5;105;5;1,234", ["line 2", "'1,234'", "--decimal"]),
        (PLAIN.replace("15.5", "15,5"), ["line 2", "6 values"]),
        (PLAIN.replace("15.5", "warm"), ["line 2", "'warm' is not a number"]),
        (PLAIN.replace("2020-01-13 00:00", "43843"), ["line 3", "spreadsheet"]),
        (PLAIN.replace("depth", "other"), ["along 'depth'"]),
        (PLAIN.replace("value", "salt"), ["no column holds temp"]),
        (PLAIN.replace("2020", "1999"), ["2 outside the period"]),
        ("1,2,3\n4,5,6", ["no header"]),
    ],
)
def test_csv_that_is_ambiguous_or_wrong(truth, text, phrases):
    Path("obs.csv").write_text(text)
    with pytest.raises(InputError, match=r"^obs\.csv") as raised:
        tuned(observations="obs.csv")
    assert all(phrase in str(raised.value) for phrase in phrases)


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
