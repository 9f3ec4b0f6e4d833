import numpy as np
import pytest
import xarray as xr

from helpers import oracle
from helpers.archives import (
    FINE,
    pair,
    refused,
    save,
    save_pair,
    save_series,
    series_file,
    smoothed,
)
from resmooth.archive.conventions.units import conversion


def curvilinear(data, shift=0.0):
    lat, lon = xr.broadcast(data.lat, data.lon)
    located = {
        "nav_lat": (("y", "x"), lat.values + lon.values / 50),
        "nav_lon": (("y", "x"), lon.values + shift),
    }
    return data.drop_vars(["lat", "lon"]).rename(lat="y", lon="x").assign_coords(located)


SAME_GRID = {
    "names": lambda d: d.rename(depth="z", lat="yaxis_1", lon="xaxis_1"),
    "names that say nothing": lambda d: (
        d.rename(depth="c", lat="b", lon="a").transpose("time", "a", "c", "b").drop_attrs()
    ),
    "order": lambda d: d.transpose("lon", "time", "depth", "lat"),
    "direction": lambda d: d.isel(
        lat=slice(None, None, -1), depth=slice(None, None, -1), lon=slice(None, None, -1)
    ),
    "float32": lambda d: d.assign_coords(lon=d.lon.astype("f4"), lat=d.lat + 1e-14),
    "decimals": lambda d: d.assign_coords(lon=d.lon.round(2)),
    "longitudes from -180": lambda d: d.assign_coords(lon=d.lon.copy(data=d.lon.values - 360)),
    "depth in cm, upwards": lambda d: d.assign_coords(
        depth=("depth", -100 * d.depth.values, {"units": "cm"})
    ),
    "level numbers": lambda d: d.rename(depth="lev").assign_coords(lev=[1, 2, 3, 4]),
    "no coordinates": lambda d: (
        d.drop_vars(["depth", "lat", "lon"]).rename(lat="y", lon="x").transpose(..., "x", "y")
    ),
    "a dimension of length one": lambda d: d.expand_dims("member", 1),
}


@pytest.fixture
def cube():
    """Equal sides, so that sizes alone cannot pair the dimensions."""
    lon = ("lon", 200 + np.arange(4) / 12, {"units": "degrees_east"})
    return [data.assign_coords(lon=lon) for data in pair(3, (4, 4, 4))]


@pytest.mark.parametrize("difference", SAME_GRID)
def test_grids_pair(cube, difference):
    save_pair(cube[0], SAME_GRID[difference](cube[1]))
    result = smoothed(sizes=FINE)
    oracle.assert_close(result.temp, oracle.state(cube[0].temp, cube[1].temp, 0.7))
    np.testing.assert_array_equal(result.lon, cube[0].lon)


@pytest.mark.parametrize(
    ("change", "phrase"),
    [
        (lambda d: d.isel(lon=slice(3)), "lon: 3"),
        (lambda d: d.isel(depth=[0]), "depth: 1"),
        (lambda d: d.isel(depth=0, drop=True), "depth: 4"),
        (lambda d: d.assign_coords(lat=d.lat + 0.2), "its lat differs"),
        (lambda d: d.roll(lon=2, roll_coords=True), "its lon differs"),
        (lambda d: d.assign_coords(depth=d.depth.copy(data=[5, 15, 25, 40])), "at position 3"),
        (lambda d: d.expand_dims(member=2), "`select`"),
    ],
)
def test_grids_that_differ(cube, change, phrase):
    save_pair(cube[0], change(cube[1]))
    refused("inc.nc", "'temp'", "2020-01-01", phrase)


def test_each_file_of_a_series_is_checked_and_oriented():
    analysis, increments = pair()
    files = save_series(analysis, "an")
    save(increments, "inc.nc")
    save(analysis.isel(time=[3], lat=slice(None, None, -1)), series_file("an", 3))
    expected = oracle.state(analysis.temp, increments.temp, 0.7)
    oracle.assert_close(smoothed(analysis=files, output="out").temp, expected)
    save(analysis.isel(time=[3]).assign_coords(lon=analysis.lon + 2.5), series_file("an", 3))
    refused(series_file("an", 3), "2020-01-04", "lon differs", analysis=files)
    oracle.assert_close(smoothed(analysis={"path": files, "trust_grid": True}).temp, expected)


def test_curvilinear_grids():
    analysis, increments = pair(4, (100, 100))
    analysis, increments = (
        d.assign_coords(lat=d.lat / 5, lon=d.lon / 5) for d in (analysis, increments)
    )
    save(curvilinear(analysis), "an.nc")
    options = {"encoding": {name: {"zlib": True} for name in ("nav_lat", "nav_lon")}}
    files = save_series(curvilinear(increments).isel(y=slice(None, None, -1)), "inc", **options)
    oracle.assert_close(
        smoothed(increments=files).temp, oracle.state(analysis.temp, increments.temp, 0.7)
    )
    save(
        curvilinear(increments, 0.25).isel(time=[2], y=slice(None, None, -1)),
        series_file("inc", 2),
        **options,
    )
    refused(series_file("inc", 2), "latitudes and longitudes", increments=files, overwrite=True)


def test_clashing_coordinates_need_a_folder():
    temp, wind = pair(), [d.rename(temp="u").assign_coords(lon=d.lon + 1.25) for d in pair(seed=1)]
    for folder, (t, u) in {"an": (temp[0], wind[0]), "inc": (temp[1], wind[1])}.items():
        save(t, f"{folder}/T.nc")
        save(u, f"{folder}/U.nc")
    refused("an/U.nc", "'lon'", "folder", analysis="an", increments="inc")


def test_selecting_members_and_records():
    analysis, increments = pair()
    forecast = analysis.copy(data={"temp": (analysis.temp - increments.temp).values})
    expected = oracle.state(analysis.temp, increments.temp, 0.7)
    save(
        xr.concat([forecast, analysis], xr.DataArray([10, 20], dims="number", name="number")),
        "both.nc",
    )
    sources = {
        "analysis": {"path": "both.nc", "select": {"number": "20"}},
        "forecast": {"path": "both.nc", "select": {"number": 0}},
    }
    result = smoothed(**sources)
    oracle.assert_close(result.temp, expected)
    assert "number" not in result.dims
    refused(
        "positions 0 to 1",
        **sources | {"analysis": {"path": "both.nc", "select": {"number": 20}}},
        overwrite=True,
    )
    refused(
        "no dimension 'member'",
        analysis={"path": "both.nc", "select": {"member": 0}},
        forecast="both.nc",
        overwrite=True,
    )

    for t in range(6):
        save(
            xr.concat([data.isel(time=[t]) for data in (forecast, analysis)], "time"),
            f"cycles/{t}.nc",
        )
    records = {
        "analysis": {"path": "cycles", "record": 1},
        "forecast": {"path": "cycles", "record": 0},
    }
    oracle.assert_close(smoothed(**records, output="out").temp, expected)
    refused(
        "counted from 0", **records | {"analysis": {"path": "cycles", "record": 2}}, overwrite=True
    )


@pytest.mark.parametrize(
    ("given", "wanted", "meaning", "expected"),
    [
        ("K", "degC", "difference", (1, 0)),
        ("degrees C", "Kelvin", "difference", (1, 0)),
        ("C", "K", "state", (1, 273.15)),
        ("degF", "degC", "difference", (5 / 9, 0)),
        ("cm/s", "m s**-1", "difference", (0.01, 0)),
        ("hPa", "Pa", "state", (100, 0)),
        ("mb", "Pa", "state", (100, 0)),
        ("g kg-1", "kg/kg", "difference", (1e-3, 0)),
        ("%", "1", "difference", (0.01, 0)),
        ("PSU", "1e-3", "difference", (1, 0)),
        ("0.001", "1", "state", (1, 0)),
        ("psu", "g/kg", "difference", (1, 0)),
        ("", "K", "difference", (1, 0)),
        ("degC^2", "K", "variance", (1, 0)),
        ("cm2 s-2", "m/s", "variance", (1e-4, 0)),
        ("psu2", "1e-3", "variance", (1, 0)),
        ("K day-1", "degC", "tendency", (1 / 86400, 0)),
    ],
)
def test_conversions(given, wanted, meaning, expected):
    assert conversion(given, wanted, meaning) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("given", "wanted"), [("m", "K"), ("s", "Hz"), ("furlongs?", "m"), ("g/kg", "1")]
)
def test_what_cannot_be_converted(given, wanted):
    with pytest.raises(ValueError, match=r"convert|known|scale"):
        conversion(given, wanted, "difference")


def test_units_through_the_engine():
    analysis, increments = pair()
    analysis.temp.attrs["units"], increments.temp.attrs["units"] = "m", "cm"
    save_pair(analysis, increments)
    oracle.assert_close(smoothed().temp, oracle.state(analysis.temp, increments.temp / 100, 0.7))
    refused("inc.nc", "'K'", "'m'", increments={"path": "inc.nc", "units": "K"}, overwrite=True)
    refused(
        "tendency", "accumulate", increments={"path": "inc.nc", "units": "m s-1"}, overwrite=True
    )
