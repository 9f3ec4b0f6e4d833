"""Positions in time, in the horizontal and in the vertical."""

import numpy as np
import pytest

from helpers.archives import (
    pair,
    save_pair,
)
from helpers.observation_files import archive, csv, read, refusal
from resmooth.observations.placing.mesh import Mesh


def located(rows, header="time,lat,lon,value"):
    return read(csv(header, *(f"2020-01-02,{','.join(map(str, row))},1" for row in rows))).fractions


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


def test_a_large_mesh_places_points_as_a_search_would():
    """Round a pole, where the chart's guesses are at their worst, and with unwritten nodes."""
    y, x = np.indices((330, 330)) - 160.3

    def position(y, x):
        return 90 - 0.1 * np.hypot(y, x), np.degrees(np.arctan2(y, x))

    latitude, longitude = position(y, x)
    latitude[:20, :20] = longitude[:20, :20] = 0
    wanted = np.random.default_rng(0).uniform(21, 360, (20000, 2))
    found = Mesh(latitude, longitude).place(*position(*(wanted - 160.3).T))
    inside = (wanted <= 329).all(axis=1)
    np.testing.assert_allclose(found[inside], wanted[inside], atol=0.01)
    assert np.isnan(found[(wanted > 329.6).any(axis=1)]).all()


def levels(heading, values, **keys):
    rows = (f"2020-01-02,-10,100,{value},1" for value in values)
    return read(csv(f"time,lat,lon,{heading},value", *rows), **keys).fractions[:, 0]


METRES, DOWN = [10, 20, 1000], {"positive": "down"}


@pytest.mark.parametrize(
    ("dim", "known", "attrs", "heading", "values"),
    [
        ("z_t", [1000, 2000, 1e5], {"units": "centimeters"} | DOWN, "depth (m)", [15, 1000]),
        ("z_t", [1000, 2000, 1e5], {"units": "cm"} | DOWN, "depth", [-15, -1000]),
        ("z_t", [1000, 2000, 1e5], {"units": "cm"} | DOWN, "z_t", [1500, 1e5]),
        ("depth", METRES, {"units": "m"}, "depth (km)", [0.015, 1]),
        ("depth", METRES, {}, "depth_ft", [49.2126, 3280.84]),
        ("depth", METRES, {"units": "m"}, "pres", [15.087, 1007.98]),
        ("depth", METRES, {"units": "m"}, "height (m)", [-15, -1000]),
        ("Z", [-10, -20, -1000], {"units": "m", "positive": "up"}, "depth", [15, 1000]),
        ("pressure", [10, 20, 1007.98], {"units": "dbar"}, "depth", [14.913, 1000]),
        ("plev", [1e5, 8e4, 5e4], {"units": "Pa"}, "pressure (hPa)", [900, 500]),
        ("plev", [1000, 800, 500], {"units": "hPa"}, "pressure", [9e4, 5e4]),
        ("plev", [1000, 800, 500], {"units": "hPa"}, "level", [900, 500]),
        ("zaxis_1", [1, 2, 3], {"units": "none"}, "level", [1.5, 3]),
    ],
)
def test_vertical_units(dim, known, attrs, heading, values):
    archive(levels=(dim, known, attrs))
    np.testing.assert_allclose(levels(heading, values), [0.5, 2], atol=1e-3)


@pytest.mark.parametrize(
    ("dim", "known", "attrs", "heading", "phrase"),
    [
        ("zaxis_1", [1, 2, 3], {"units": "none"}, "pres (dbar)", "level_depths"),
        ("zaxis_1", [1, 2, 3], {}, "depth", "only numbered"),
        ("lev", [1, 2, 3], {"units": "hPa"}, "pressure (hPa)", "level_pressures"),
        ("lev", [0.9, 0.5, 0.1], {}, "depth", "no units"),
        ("zl", [1025, 1026.5, 1027], {"units": "kg m-3"}, "depth", "no units of length"),
        ("depth", METRES, {"units": "m"}, "level", "number or its depth"),
        ("depth", METRES, {"units": "cm"}, "depth", "in metres or"),
        ("plev", [1e5, 8e4, 5e4], {"units": "Pa"}, "pressure", "Pa or hPa"),
    ],
)
def test_levels_that_cannot_be_told(dim, known, attrs, heading, phrase):
    archive(levels=(dim, known, attrs))
    assert phrase in refusal(csv(f"time,lat,lon,{heading},value", "2020-01-02,-10,100,2,1"))


def test_numbered_levels_are_given_depths():
    archive(levels=("zaxis_1", [1, 2, 3], {}))
    assert levels("depth", [15, 1000], level_depths=METRES).tolist() == [0.5, 2]
    assert "has 2 values" in refusal("obs.csv", level_depths=[1, 2])
    archive(levels=("k", [1, 2, 3], {}), extra={"deptht": ("k", METRES, {"units": "m"})})
    assert levels("depth", [15, 1000]).tolist() == [0.5, 2]


def test_heights_are_not_pressures():
    archive(levels=("plev", [1000, 800, 500], {"units": "hPa"}))
    found = read(csv("time,lat,lon,height,value", "2020-01-02,-10,100,900,1"))
    assert not found.values.size and "placed by height" in next(iter(found.dropped))


def test_a_field_with_one_level():
    rows = (f"2020-01-02,-10,100,{depth},{depth}" for depth in (0.5, 5, 20, 100, 500))
    archive("sst", levels=None)
    found = read(csv("time,lat,lon,depth,temp", *rows))
    assert found.values.tolist() == [0.5, 5] and found.dropped == {"away from the surface": 3}
    assert read("obs.csv", surface_layer=1).values.tolist() == [0.5]
    assert len(read("obs.csv", vertical="none").values) == 5
    archive(levels=("depth", [100], {"units": "m"}))
    assert read("obs.csv").values.tolist() == [100]
    archive(levels=None, extra={"depth": ((), 500, {"units": "m"})})
    assert read("obs.csv").values.tolist() == [500]


def test_surface_values_observe_the_top_level():
    archive(levels=("depth", METRES[::-1], {"units": "m"}))
    assert read(csv("time,lat,lon,sst", "2020-01-02,-10,100,1")).fractions[:, 0].tolist() == [2]


@pytest.mark.parametrize("form", ["g1", "g2"])
def test_terrain_following_levels(form):
    s, curve, h, hc, eta = np.array([-0.8, -0.5, -0.1]), np.array([-0.7, -0.3, -0.02]), 200, 20, 2
    attrs = {
        "standard_name": f"ocean_s_coordinate_{form}",
        "formula_terms": "s: s_rho C: Cs_r eta: zeta depth: h depth_c: hc",
    }
    archive(levels=("s_rho", s, attrs))
    assert "Cs_r, h, hc" in refusal(csv("time,lat,lon,depth,value", "2020-01-02,-10,100,2,1"))
    terms = {
        "Cs_r": ("s_rho", curve),
        "hc": ((), hc),
        "h": (("lat", "lon"), h + 50.0 * np.indices((3, 4))[1]),
        "zeta": (("time", "lat", "lon"), eta * np.indices((4, 3, 4))[0] * 1.0),
    }
    archive(levels=("s_rho", s, attrs), extra=terms)
    if form == "g1":
        rest = hc * s + (h - hc) * curve
        z = rest + eta * (1 + rest / h)
    else:
        z = eta + (eta + h) * (hc * s + h * curve) / (hc + h)
    depths = [*(eta - z), eta - z[:2].mean(), 0, 500]
    np.testing.assert_allclose(levels("depth", depths), [0, 1, 2, 0.5, 2], atol=1e-9)


def test_hybrid_levels_follow_each_cycles_surface_pressure():
    attrs = {
        "standard_name": "atmosphere_hybrid_sigma_pressure_coordinate",
        "units": "hPa",
        "formula_terms": "a: hyam b: hybm p0: P0 ps: PS",
    }
    ps = 1000 - 100.0 * np.indices((4, 3, 4))[0]
    terms = {
        "hyam": ("lev", [0.2, 0.1, 0]),
        "hybm": ("lev", [0, 0.5, 1]),
        "P0": ((), 1e5, {"units": "Pa"}),
        "PS": (("time", "lat", "lon"), ps, {"units": "hPa"}),
    }
    archive(levels=("lev", [200, 600, 1000], attrs), extra=terms)
    np.testing.assert_allclose(levels("pressure (hPa)", [200, 550, 725]), [0, 1, 1.5])


def test_latitudes_are_not_compared_with_a_projections_metres():
    data = pair(3, (3, 4))
    metres = {
        dim: (dim, np.arange(size) * 100.0, {"units": "km"}) for dim, size in (("y", 3), ("x", 4))
    }
    save_pair(*(one.rename(lat="y", lon="x").assign_coords(metres) for one in data))
    assert "along 'y'" in refusal(csv("time,lat,lon,value", "2020-01-02,50,100,1"))
    assert located([(5e4, 1e5)], "time,y (m),x (m),value").tolist() == [[0.5, 1]]


def test_assimilated_observations_go_to_cycles():
    analysis, increments = pair(13, (3, 4))
    save_pair(analysis, increments.isel(time=slice(0, None, 4)))
    csv("time,lat,lon,value", "2020-01-04,-10,100,1", "2020-01-06,-10,100,1")
    assert read("obs.csv").steps.tolist() == [3, 5]
    assert read("obs.csv", "assimilated").steps.tolist() == [4, 4]
