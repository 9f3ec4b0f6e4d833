"""Bounds, absent cycles, and series that are stored along two dimensions."""

import os

import numpy as np
import pytest
import xarray as xr

import resmooth
from helpers import oracle
from helpers.archives import FINE, OUTPUTS, days, pair, refused, save, save_pair, smoothed
from resmooth.archive.finding.discovery import discover

DAY = np.timedelta64(1, "D")


def with_bounds(data, stamp):
    """Each record is a mean over the day that starts at its time, and is stamped `stamp` later."""
    starts = data.time.values
    data = data.assign_coords(time=starts + stamp).assign(
        edges=(("time", "two"), np.c_[starts, starts + DAY])
    )
    data.time.attrs["bounds"], data.time.encoding["units"] = "edges", "hours since 2020-01-01"
    return data


def test_means_stamped_at_their_ends():
    analysis, increments = pair()
    expected = oracle.state(analysis.temp, increments.temp, 0.7)
    means = with_bounds(analysis, DAY)
    alike = increments.assign_coords(time=means.time.values)
    for partner in (increments, alike, with_bounds(increments, 0 * DAY)):
        save_pair(means, partner)
        oracle.assert_close(smoothed().temp, expected)
        oracle.assert_close(smoothed(start="2020-01-03", allow_unpaired=True).temp, expected[1:])
        oracle.assert_close(resmooth.smooth(means, partner, gamma=0.7).temp, expected)
    save_pair(with_bounds(analysis, 0 * DAY), with_bounds(increments, DAY))
    oracle.assert_close(smoothed().temp, expected)

    save_pair(means.isel(time=slice(1, 4)), increments)
    period = {"start": "2020-01-03", "end": "2020-01-05"}
    refused("--pair time", "--pair window", overwrite=True, **period)
    for how, rows in (("window", slice(1, 4)), ("time", slice(2, 5))):
        expected = oracle.state(analysis.temp[1:4], increments.temp[rows], 0.7)
        oracle.assert_close(smoothed(pair=how, **period).temp, expected)


@pytest.mark.parametrize("lag", [None, 1, 2, 3, 9, 12])
@pytest.mark.parametrize(
    ("analyses", "cycles", "decay"),
    [
        ([0, 1, 2, 3, 6, 7, 8, 9, 14], None, {"gamma": 0.7}),
        ([0, 1, 2, 4, 5, 7, 8, 9, 13, 14], None, {"tau": "2d"}),
        ([0, 1, 2, 3, 4], [0, 1, 2, 3, 4, 11, 12], {"gamma": 0.7}),
        (range(15), [0, 2, 4, 8, 10, 12, 14], {"gamma": 0.49}),
    ],
)
def test_absent_cycles_count_in_decay_and_lag(analyses, cycles, decay, lag):
    analysis, increments = pair(15)
    analyses, cycles = list(analyses), cycles or list(analyses)
    save_pair(analysis.isel(time=analyses), increments.isel(time=cycles))
    length, gain = 1 + (len(analyses) == 15), np.exp(-0.5) if "tau" in decay else 0.7
    expected = analysis.temp.values.copy()
    for t in analyses:
        for later in cycles:
            if later > t and (lag is None or later // length - t // length <= lag):
                expected[t] += gain ** (later - t) * increments.temp.values[later]
    result = smoothed(allow_gaps=True, allow_unpaired=True, lag=lag, sizes=FINE, **decay)
    oracle.assert_close(result.temp, expected[analyses])


@pytest.mark.parametrize("labels", [[1, 5], ["0005", "0001"]])
def test_final_and_preliminary_era5_are_one_series(labels):
    def versions(data, seam):
        is_final = xr.DataArray(np.arange(6) < seam, dims="time")
        parts = [data.where(is_final == (int(label) == 1)) for label in labels]
        return xr.concat(parts, xr.DataArray(labels, dims="expver")).transpose("time", ...)

    analysis, increments = pair()
    expected = oracle.state(analysis.temp, increments.temp, 0.7)
    save(analysis.isel(time=[0, 1]), "an/a.nc")
    save(versions(analysis, 4).isel(time=slice(2, 6)), "an/b.nc")
    save(versions(increments, 3), "inc.nc")
    for output in OUTPUTS:
        oracle.assert_close(smoothed(analysis="an", output=output).temp, expected)
    lazy = [versions(data, 3).temp.chunk(time=2, expver=1) for data in (analysis, increments)]
    oracle.assert_close(resmooth.smooth(*lazy, gamma=0.7), expected)


def by_step(data, with_valid_time=True):
    began, steps = data.time.values[::2] - DAY, np.array([1, 2]) * DAY
    coords = {
        "time": ("time", began, {"standard_name": "forecast_reference_time"}),
        "step": ("step", steps, {"standard_name": "forecast_period"}),
        "lat": data.lat,
        "lon": data.lon,
    }
    if with_valid_time:
        coords["valid_time"] = ("time", "step"), began[:, None] + steps, {"standard_name": "time"}
    values = data.temp.values.reshape(-1, 2, 3, 4)
    return xr.Dataset({"temp": (("time", "step", "lat", "lon"), values)}, coords)


@pytest.mark.parametrize("with_valid_time", [True, False])
def test_forecasts_and_their_steps_are_one_series(with_valid_time):
    analysis, increments = pair()
    expected = oracle.state(analysis.temp, increments.temp, 0.7)
    forecast = by_step(analysis - increments, with_valid_time)
    save(forecast, "fc.nc")
    for stored in (analysis, by_step(analysis, with_valid_time)):
        save(stored, "an.nc")
        for output in OUTPUTS:
            result = smoothed(forecast="fc.nc", output=output)
            oracle.assert_close(result.temp, expected)
            assert (result.time.values == analysis.time.values).all()
        lazy = resmooth.smooth(stored.temp.chunk(), forecast=forecast.temp, gamma=0.7)
        oracle.assert_close(lazy, expected)


def test_a_recipe_for_two_records_refuses_three():
    analysis, increments = pair(3)
    for t, (state, change) in enumerate(
        zip(analysis.temp.values, increments.temp.values, strict=True)
    ):
        fields = {"temp": (("ocean_time", "y", "x"), [state - change, state - change, state])}
        save(xr.Dataset(fields, {"ocean_time": days(3)[[t] * 3]}), f"{t}/roms_ini.nc")
    files = "*/roms_ini.nc"
    refused("3 records", "`record`", analysis=files, forecast=files)
    result = smoothed(analysis={"path": files, "record": -1}, forecast={"path": files, "record": 1})
    oracle.assert_close(result.temp, oracle.state(analysis.temp, increments.temp, 0.7))


@pytest.mark.parametrize("pattern", ["d/**/*.nc", "d", "d/**", "d/**/a/*.nc"])
def test_links_in_a_circle_are_searched_once(pattern):
    save(pair()[0], "d/a/an.nc")
    os.makedirs("d/b"), os.makedirs("d/c")
    for link, target in {
        "a/p": "..",
        "b/p": "..",
        "b/q": "../c",
        "c/q": "../b",
        "c/r": "../b",
        "0": "a",
    }.items():
        os.symlink(target, f"d/{link}")
    assert discover(resmooth.Source(path=pattern)) == ["d/a/an.nc"]
    with pytest.raises(resmooth.InputError, match="matches no file"):
        discover(resmooth.Source(path="d/" + "*/" * 35 + "x.nc"))
