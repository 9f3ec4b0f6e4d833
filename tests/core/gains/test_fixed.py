"""Decay, uncertainty, masks, IAU and bounds, through the engine."""

import numpy as np
import pytest
import xarray as xr

from helpers import oracle
from helpers.archives import FINE, days, field, load, pair, refused, run, save, save_pair, smoothed
from resmooth.engine.planning.layout import Sizes


@pytest.fixture
def ocean():
    analysis, increments = pair(7, (3, 2, 4))
    save_pair(analysis, increments)
    return analysis.temp, increments.temp


def levels(*values):
    return np.array(values)[:, None, None]


@pytest.mark.parametrize(
    ("decay", "gains"),
    [
        ({"gamma": 0}, 0),
        ({"gamma": {"temp": "0.4"}}, 0.4),
        ({"gamma": [0.2, 0.5, 0.8]}, levels(0.2, 0.5, 0.8)),
        ({"gamma": "10:0.2,20:0.6"}, levels(0.2, 0.4, 0.6)),
        ({"gamma": {25: 0.6, 5: 0.2}}, levels(0.2, 0.4, 0.6)),
        ({"gamma": {"along": "lat", "values": [0.1, 0.9]}}, np.array([[0.1], [0.9]])),
        ({"tau": "3d"}, np.exp(-1 / 3)),
        ({"tau": "temp=1d,48h,P4D"}, np.exp(-1 / levels(1, 2, 4))),
    ],
)
def test_stated_decays(ocean, decay, gains):
    oracle.assert_close(smoothed(sizes=FINE, **decay).temp, oracle.state(*ocean, gains))


def test_tau_follows_uneven_cycles_and_gamma_warns():
    hours = np.array([0, 6, 30, 42, 45, 90, 100])
    analysis, increments = pair(times=np.datetime64("2020-01-01", "ns") + hours.astype("m8[h]"))
    save_pair(analysis, increments)
    gains = np.exp(-np.r_[np.diff(hours), 1] / 36)[:, None, None]
    oracle.assert_close(
        smoothed(tau="36h").temp, oracle.state(analysis.temp, increments.temp, gains)
    )
    assert "uneven" in run(overwrite=True).warnings[0]


@pytest.mark.parametrize("two_pass", [False, True])
@pytest.mark.parametrize("lag", [None, 2])
def test_decay_fields(ocean, two_pass, lag):
    values = np.random.default_rng(1).uniform(0, 0.95, ocean[0].shape)
    varying = field(values, name="g", units="1")
    options = {"sizes": Sizes(**vars(FINE) | {"two_pass": two_pass}), "lag": lag}
    for data, gains in [
        (varying, values),
        (varying.isel(time=[0, 3, 6]), values[[0, 0, 0, 3, 3, 3, 6]]),
        (varying.isel(time=0, depth=0, drop=True).transpose(), values[0, 0]),
    ]:
        result = smoothed(gamma=save(data, "decay.nc"), **options)
        oracle.assert_close(result.temp, oracle.state(*ocean, gains, lag))
    save(field(100 * values, name="tau", units="hours"), "decay.nc")
    result = smoothed(tau="decay.nc#tau", **options)
    oracle.assert_close(result.temp, oracle.state(*ocean, np.exp(-0.24 / values), lag))


def test_decays_that_do_not_fit(ocean):
    refused("3 levels", gamma=[0.1, 0.2])
    refused("'tmep'", "'temp'", gamma={"tmep": 0.5})
    refused("needs a unit", tau=3)
    refused("own units and sign", gamma="-100:0.8,0:0.3")
    values = np.full(ocean[0].shape, 0.5)
    refused(
        "does not cover cycle 2020-01-01",
        gamma=save(field(values[1:], days(6, "2020-01-02")), "g.nc"),
    )
    refused("units of tau", tau=save(field(values), "g.nc"))
    for wrong, word in ((1, "holds 1 at cycle 2020-01-03"), (np.nan, "is missing")):
        values[2, 1, 1, 1] = wrong
        refused("g.nc", word, gamma=save(field(values), "g.nc"))


def test_forecast_in_other_units_and_the_smoother_increment(ocean):
    analysis, increments = ocean
    save(field((analysis - increments).values + 273.15, units="K"), "fc.nc")
    result = smoothed(forecast="fc.nc", write_increment=True)
    oracle.assert_close(result.temp, oracle.state(*ocean, 0.7))
    oracle.assert_close(result.temp_smoother_increment, oracle.correction(increments, 0.7))


@pytest.mark.parametrize(
    "roles",
    [
        ("analysis_variance", "forecast_variance"),
        ("analysis_sd", "forecast_sd"),
        ("analysis_sd", "forecast_variance"),
        ("analysis_variance", "variance_increments"),
        ("forecast_sd", "variance_increments"),
    ],
)
def test_uncertainty_follows_the_published_formula_also_under_inflation(ocean, roles):
    rng = np.random.default_rng(2)
    pa = rng.uniform(0.2, 1, ocean[0].shape)
    pf = pa * rng.uniform(0.7, 3, pa.shape)
    stored = {
        "analysis_variance": field(pa, units="K2"),
        "forecast_variance": field(pf * 1e6, units="mK^2"),
        "analysis_sd": field(pa**0.5, units="K"),
        "forecast_sd": field(pf**0.5),
        "variance_increments": field(pf - pa),
    }
    sources = {role: save(stored[role], f"{role}.nc") for role in roles}
    expected = oracle.sd(pa, pf, 0.7)
    negative = int(np.isnan(expected).sum())
    assert negative and (pf < pa).any()

    summary = run(Sizes(**vars(FINE) | {"two_pass": True}), **sources)
    oracle.assert_close(load("out.nc").temp_sd, expected, 1e-10)
    assert summary.variables["temp"].negative_variances == negative
    assert f"{negative} negative smoothed variances" in summary.warnings[0]
    floored = smoothed(**sources, variance_floor=0.01)
    oracle.assert_close(floored.temp_sd, np.fmax(expected, 0.1), 1e-10)
    assert "temp_sd" not in smoothed(**sources, uncertainty=False)


def test_doubtful_uncertainty(ocean):
    ones = np.ones(ocean[0].shape)
    small, large = save(field(ones), "small.nc"), save(field(2 * ones), "large.nc")
    assert "swapped" in run(analysis_sd=large, forecast_sd=small).warnings[-1]
    refused("cannot be negative", analysis_sd=small, forecast_sd="inc.nc#temp", overwrite=True)
    refused("would be both", analysis_sd=small, forecast_sd=small, overwrite=True)


def test_missing_values_never_spread(ocean):
    analysis, increments = (array.copy() for array in ocean)
    analysis[3, 0, 0, 0], increments[4, 0, 0, 1] = np.nan, np.nan
    save_pair(analysis.to_dataset(), increments.to_dataset())
    summary = run()
    assert np.argwhere(np.isnan(load("out.nc").temp.values)).tolist() == [[3, 0, 0, 0]]
    assert summary.warnings == ["temp: 1 missing increment over a valid analysis counted as zero"]


def test_a_mask_with_other_names_hides_whatever_lies_under_it(ocean):
    wet = np.random.default_rng(3).random(ocean[0].shape[1:]) < 0.7
    analysis, increments = (array.where(wet, 1e20) for array in ocean)
    save_pair(
        *(
            xr.Dataset({"temp": one, "sst": one.isel(depth=0, drop=True)})
            for one in (analysis, increments)
        )
    )
    save(xr.Dataset({"tmask": (("t", "z", "y", "x"), wet[None].astype("i1"))}), "mesh.nc")
    result = smoothed(mask="mesh.nc#tmask", sizes=FINE)
    expected = np.where(wet, oracle.state(*ocean, 0.7), np.nan)
    oracle.assert_close(result.temp, expected)
    oracle.assert_close(result.sst, expected[:, 0])


@pytest.mark.parametrize(
    ("options", "included", "position"),
    [
        ({"iau": "mean"}, 0.5, 0.5),
        ({"iau": "mean", "iau_steps": 4}, 5 / 8, 0.5),
        ({"iau": "end"}, 1, 1),
    ],
)
def test_incremental_analysis_update(ocean, options, included, position):
    analysis, increments = ocean
    later = 0.7 ** (0.5 - position) * oracle.correction(increments, 0.7)
    oracle.assert_close(smoothed(**options).temp, analysis + (1 - included) * increments + later)


def test_bounds_clip_the_result_but_not_the_carry(ocean):
    free = oracle.state(*ocean, 0.7)
    summary = run(FINE, bounds="temp=14:16")
    oracle.assert_close(load("out.nc").temp, free.clip(14, 16))
    assert summary.variables["temp"].clipped == ((free < 14) | (free > 16)).sum()


def test_a_background_given_as_increments_is_pointed_out(ocean):
    save((ocean[0] - ocean[1]).assign_attrs(units="degC").to_dataset(), "fc.nc")
    assert "--forecast" in run(increments="fc.nc").warnings[0]
    assert "--increments" in run(forecast="inc.nc", overwrite=True).warnings[0]
    refused("same data", increments="an.nc", overwrite=True)
