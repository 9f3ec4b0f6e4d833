"""Where time comes from, and how cycles are paired."""

import cftime
import netCDF4
import numpy as np
import pytest
import xarray as xr

from helpers import oracle
from helpers.archives import (
    FINE,
    OUTPUTS,
    days,
    load,
    pair,
    refused,
    run,
    save,
    save_pair,
    save_series,
    series_file,
    smoothed,
)
from resmooth.archive.time.clock import Clock, tick_of
from resmooth.archive.time.path_dates import dates_in_path

CALENDARS = ["standard", "proleptic_gregorian", "julian", "noleap", "all_leap", "360_day"]
TAU_GAIN = np.exp(-6 / 24)


@pytest.mark.parametrize("calendar", CALENDARS)
def test_the_clock_agrees_with_cftime(calendar):
    rng = np.random.default_rng(0)
    for units in (
        "days since 0001-01-01",
        "hours since 1582-10-01 6:30",
        "seconds since 2000-2-28T12:00:00Z",
        "minutes since 1990-01-01 00:00:00 +02:00",
    ):
        numbers, clock = rng.integers(0, 800_000, 20), Clock.from_units(units, calendar.upper())
        expected = [
            f"{date.year:04}{date.strftime('-%m-%dT%H:%M:%S')}"
            for date in cftime.num2date(numbers, units, calendar)
        ]
        assert [f"{clock.label(tick)}:00"[:19] for tick in clock.ticks(numbers)] == expected


@pytest.mark.parametrize(
    ("path", "date"),
    [
        ("an_20200131.nc", (2020, 1, 31)),
        ("exp1999/an.2020013106.nc", (2020, 1, 31, 6)),
        ("ocn.exp.an.2020-01-31T06:30:00Z.nc", (2020, 1, 31, 6, 30)),
        ("ocn.exp.fc.2020-01-31T00:00:00Z.PT6H.nc", (2020, 1, 31, 6)),
        ("gdas.20200131/18/analysis/ocean/gdas.t18z.ocninc.nc", (2020, 1, 31, 18)),
        ("gdas.20200131/gdas.t12z.atminc.nc", (2020, 1, 31, 12)),
        ("case.dart.e.cam_forecast_mean.2020-01-31-21600.nc", (2020, 1, 31, 6)),
        ("2020/01/31/inc.nc", (2020, 1, 31)),
        ("wrfout_d01_2020-01-31_06_00_00", (2020, 1, 31, 6)),
        ("ORCA025_y2020m01d31_gridT.nc", (2020, 1, 31)),
        ("votemper_control_monthly_highres_3D_202001_CONS_v0.1.nc", (2020, 1)),
        ("run_19990101/GYRE_1d_20200131_20200201_grid_T.nc", (2020, 1, 31)),
    ],
)
def test_dates_in_paths(path, date):
    assert dates_in_path(path, "standard")[0] == tick_of("standard", *date)


def without_time(data):
    return data.isel(time=0, drop=True)


# Each makes one cycle's file from its dataset and time: the path, the data, and the `time` key.
SPELLINGS = {
    "scalar": lambda d, t: ("", d.isel(time=0), None),
    "auxiliary": lambda d, t: (
        "",
        d.rename(time="n").drop_vars("n").assign_coords(when=("n", [t])),
        None,
    ),
    "chars": lambda d, t: (
        "",
        d.drop_vars("time").assign(Times=("time", [f"{t:%Y-%m-%d_%H:%M:%S}".encode()])),
        None,
    ),
    "number": lambda d, t: (
        "",
        without_time(d).assign(when=float(f"{t:%Y%m%d.%H%M%S}")),
        {"variable": "when", "format": "YYYYMMDD.HHMMSS"},
    ),
    "fraction": lambda d, t: (
        "",
        without_time(d).assign(when=int(f"{t:%Y%m%d}") + t.hour / 24),
        {"variable": "when", "format": "YYYYMMDD.fraction"},
    ),
    "attribute": lambda d, t: (
        "",
        without_time(d).assign_attrs(cycle=int(f"{t:%Y%m%d%H}")),
        {"attribute": "cycle"},
    ),
    "name": lambda d, t: (f"_{t:%Y%m%d%H}", without_time(d), None),
    "folder": lambda d, t: (f"/{t:%Y%m%d/%H}/inc", d.assign_coords(time=[1]), None),
    "pattern": lambda d, t: (f"_{t:%Hh_%d.%m.%Y}", without_time(d), {"path": "%Hh_%d.%m.%Y"}),
    "no epoch": lambda d, t: (
        "",
        d.assign_coords(time=[(t - days(1)[0]).total_seconds()]),
        {"variable": "time", "units": "seconds since 2020-01-01"},
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_of_time_in_either_source(spelling):
    times = days(5, "2020-01-31T06", "6h")
    analysis, increments = pair(times=times)
    save_pair(analysis, increments)
    expected = oracle.state(analysis.temp, increments.temp, TAU_GAIN)
    for role, data in (("analysis", analysis), ("increments", increments)):
        for t, time in enumerate(times):
            suffix, cycle, key = SPELLINGS[spelling](data.isel(time=[t]), time)
            save(cycle, f"{role}/{'cadbe'[t]}{suffix}.nc")
        result = smoothed(**{role: {"path": role, "time": key}}, tau="1d")
        oracle.assert_close(result.temp, expected)
        np.testing.assert_array_equal(result[result.temp.dims[0]], times)


def test_plain_numbers_and_no_coordinate_at_all():
    analysis, increments = pair(times=0.05 * np.arange(1, 7))
    save_pair(analysis, increments)
    result = smoothed(tau=0.1, start=0.1, end="0.25")
    oracle.assert_close(
        result.temp, oracle.state(analysis.temp[1:5], increments.temp[1:5], np.exp(-0.5))
    )
    refused("has no unit", tau="3d", overwrite=True)
    save_pair(analysis.drop_vars("time"), increments.drop_vars("time"))
    oracle.assert_close(smoothed().temp, oracle.state(analysis.temp, increments.temp, 0.7))
    save_pair(without_time(analysis), without_time(increments))
    refused("an.nc", "no time was found", "`time` key", overwrite=True)


@pytest.mark.parametrize(
    ("period", "kept"),
    [
        ({"start": "2020-02-01", "end": "2020-02-01"}, slice(4, 8)),
        ({"end": "2020-01"}, slice(0, 4)),
        ({"start": "2020-01-31T12:00", "end": "2020-02-01 06:00"}, slice(2, 6)),
        ({"start": 20200201, "end": "2020"}, slice(4, 10)),
        ({"start": 6, "end": "18"}, slice(1, 4)),
    ],
)
def test_periods_are_inclusive(period, kept):
    analysis, increments = pair(times=days(10, "2020-01-31", "6h"))
    save_pair(analysis, increments, encoding={"time": {"units": "hours since 2020-01-31"}})
    oracle.assert_close(
        smoothed(**period).temp, oracle.state(analysis.temp[kept], increments.temp[kept], 0.7)
    )


def test_faults_outside_the_period_do_not_matter():
    analysis, increments = pair(8)
    save_pair(analysis.isel(time=[0, 0, 2, 3, 4, 5, 7]), increments.isel(time=slice(1, 7)))
    result = smoothed(start="2020-01-03", end="2020-01-06")
    oracle.assert_close(result.temp, oracle.state(analysis.temp[2:6], increments.temp[2:6], 0.7))
    refused("no cycle lies", "2020-01-01T00:00 to 2020-01-08", start="2021-01-01", overwrite=True)
    refused("four-digit year", start="1/3/20", overwrite=True)
    refused("--end 01/02/2020", end="01/02/2020", overwrite=True)


def test_noon_means_pair_with_that_days_increment():
    analysis, increments = pair()
    expected = oracle.state(analysis.temp, increments.temp, 0.7)
    analysis["time"] = analysis.time + np.timedelta64(12, "h")
    save_pair(analysis, increments)
    refused("2020-01-01T12:00", "--pair window", "offset")
    oracle.assert_close(smoothed(pair="window").temp, expected)
    oracle.assert_close(smoothed(increments={"path": "inc.nc", "offset": "12h"}).temp, expected)

    analysis["edges"] = ("time", "nv"), np.stack([days(6), days(6, "2020-01-02")], 1)
    analysis.time.attrs["bounds"], analysis.time.encoding["units"] = (
        "edges",
        "hours since 2020-01-01",
    )
    save(analysis, "an.nc")
    oracle.assert_close(smoothed().temp, expected)
    # Stamped at the windows' ends they would land a cycle late, which must not pass.
    save(increments.assign_coords(time=days(6, "2020-01-02")), "inc.nc")
    refused("2020-01-01T12:00", "offset", overwrite=True)
    shifted = smoothed(analysis={"path": "an.nc", "offset": "12h"})
    oracle.assert_close(shifted.temp, expected)
    np.testing.assert_array_equal(shifted.time, days(6, "2020-01-02"))


def test_tolerance():
    analysis, increments = pair()
    save_pair(
        analysis,
        increments.assign_coords(time=increments.time + np.array([0, 3, -3, 2, 0, 1], "m8[h]")),
    )
    refused("2020-01-02T00:00", "--tolerance")
    oracle.assert_close(
        smoothed(tolerance="3h").temp, oracle.state(analysis.temp, increments.temp, 0.7)
    )


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize(("lag", "shift"), [(None, 0), (2, 0), (None, 90), (1, 90)])
def test_analyses_more_often_than_increments(output, lag, shift):
    analysis = pair(times=days(13, step="3h"))[0]
    increments = pair(
        times=days(4, f"2020-01-01T0{3 + shift // 60}:{shift % 60:02}", "9h"), seed=1
    )[1]
    save(increments, "inc.nc")
    expected = analysis.temp.values.copy()
    for t, time in enumerate(analysis.time.values):
        ahead = (increments.time.values - time) / np.timedelta64(9, "h")
        for later in np.flatnonzero(ahead > 0)[:lag]:
            expected[t] += 0.7 ** ahead[later] * increments.temp.values[later]
    summary = run(FINE, analysis=save_series(analysis, "an", 4), lag=lag, output=output)
    oracle.assert_close(load(output).temp, expected)
    assert not summary.warnings and "a cycle lasts 9 h" in summary.notes[0]


@pytest.mark.parametrize("lost", [[0], [3], [7], [2, 3], [1, 3, 5]])
def test_a_cycle_in_one_source_only(lost):
    analysis, increments = pair(8)
    save(analysis, "an.nc")
    save(increments.drop_isel(time=lost), "inc.nc")
    if len(lost) < 3:
        refused("an.nc", f"2020-01-0{lost[0] + 1}", "'temp'", "--allow-unpaired")
        assert f"2020-01-0{lost[0] + 1}" in run(allow_unpaired=True).warnings[0]
        increments.temp[lost] = 0
        oracle.assert_close(load("out.nc").temp, oracle.state(analysis.temp, increments.temp, 0.7))
    else:  # Nearly every other one is gone, which must not pass for a two-day cycle.
        refused("inc.nc", "--allow-unpaired")


def test_an_increment_with_no_analysis_enters_at_its_own_time():
    analysis, increments = pair(8)
    save_pair(analysis.drop_isel(time=[3, 7]), increments)
    refused("inc.nc", "2020-01-04", "has no analysis")
    result = smoothed(allow_unpaired=True, allow_gaps=True, sizes=FINE)
    oracle.assert_close(
        result.temp, np.delete(oracle.state(analysis.temp, increments.temp, 0.7), [3, 7], 0)
    )


@pytest.mark.parametrize(("decay", "gain"), [({"gamma": 0.7}, 0.7), ({"tau": "2d"}, np.exp(-0.5))])
def test_holes(decay, gain):
    analysis, increments = pair(8)
    save(increments.drop_isel(time=[3, 4]), "inc.nc")
    files = save_series(analysis.drop_isel(time=[3, 4]), "an")
    refused(series_file("an", 2), "'temp'", "2020-01-04", "--allow-gaps", analysis=files, **decay)
    assert "1 hole" in run(analysis=files, allow_gaps=True, **decay).warnings[0]
    increments.temp[3:5] = 0
    oracle.assert_close(
        load("out.nc").temp,
        np.delete(oracle.state(analysis.temp, increments.temp, gain), [3, 4], 0),
    )


def test_months_are_regular():
    save_pair(*pair(times=days(14, step="MS")))
    assert not run().warnings


def test_duplicates_and_mixed_calendars():
    analysis, increments = pair()
    files = save_series(analysis, "an")
    save(increments, "inc.nc")
    save(analysis.isel(time=[2]), "an/copy.nc")
    refused("an/copy.nc", series_file("an", 2), "2020-01-03", "twice", analysis=files)
    noleap = xr.date_range("2020-01-01", periods=7, calendar="noleap", use_cftime=True)
    save(analysis.isel(time=[0]).assign_coords(time=noleap[6:]), "an/copy.nc")
    refused("an/copy.nc", "noleap", "calendar", analysis=files)
    save_pair(analysis, increments.assign_coords(time=noleap[:6]))
    refused("inc.nc", "noleap", "proleptic_gregorian")
    result = smoothed(increments={"path": "inc.nc", "time": {"calendar": "standard"}})
    oracle.assert_close(result.temp, oracle.state(analysis.temp, increments.temp, 0.7))


def test_an_unwritten_time_is_refused():
    save_pair(*pair(), encoding={"time": {"dtype": "f8", "_FillValue": None}})
    with netCDF4.Dataset("inc.nc", "a") as file:
        file["time"][5] = np.ma.masked
    refused("inc.nc", "record 5")
