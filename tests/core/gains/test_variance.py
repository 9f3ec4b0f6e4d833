"""Gains from stored variances, the estimate of rho, and bias removal."""

import numpy as np
import pytest
import xarray as xr

import resmooth
from helpers import oracle
from helpers.archives import (
    FINE,
    OUTPUTS,
    REAL_DATA,
    days,
    field,
    load,
    needs_real_data,
    pair,
    refused,
    run,
    save,
    save_pair,
    smoothed,
)
from resmooth.engine.planning.layout import Sizes

TWO_PASS = Sizes(**vars(FINE) | {"two_pass": True})


def filtered_points(count, shape, memory, seed=0):
    """Kalman filters of independent AR(1) points that are observed now and then; also the truth."""
    rng = np.random.default_rng(seed)
    truth, mean, variance, rows = np.zeros(shape), np.zeros(shape), np.ones(shape), []
    for _ in range(count):
        truth = memory * truth + rng.standard_normal(shape)
        forecast, pf = memory * mean, memory**2 * variance + 1
        gain = pf / (pf + 1) * (rng.random(shape) < 0.5)
        mean, variance = (
            forecast + gain * (truth + rng.standard_normal(shape) - forecast),
            (1 - gain) * pf,
        )
        rows.append((mean, mean - forecast, variance, pf, truth))
    return np.swapaxes(rows, 0, 1)


def saved(analysis, increments, pa, pf, times=None):
    save_pair(field(analysis, times), field(increments, times))
    return {
        "analysis_variance": save(field(pa, times), "pa.nc"),
        "forecast_variance": save(field(pf, times), "pf.zarr"),
    }


@pytest.mark.parametrize("form", ["root", "linear"])
@pytest.mark.parametrize(
    ("output", "sizes", "lag"),
    list(zip(OUTPUTS, [FINE, TWO_PASS, FINE], [None, None, 1], strict=True)),
)
def test_both_forms_term_by_term(form, output, sizes, lag):
    a, i, pa, pf, _ = filtered_points(17, (2, 3, 4), 0.9)
    pa[3] *= 4  # as inflation can
    pa[5, 0, 0, 0], pf[8, 0, 0, 1], pf[8, 0, 0, 2] = np.nan, np.nan, 0
    rho = np.array([0.6, 1])[:, None, None]
    with np.errstate(divide="ignore"):
        q = np.nan_to_num(pa / np.r_[pf[1:], pf[:1]], posinf=0)
    gains = rho * q**0.5 if form == "root" else np.minimum(rho * q, q**0.5)
    result = smoothed(
        **saved(a, i, pa, pf),
        gain="variance",
        gain_form=form,
        rho=[0.6, 1],
        output=output,
        sizes=sizes,
        lag=lag,
    )
    oracle.assert_close(result.temp, oracle.state(a, i, gains, lag))
    assert np.isnan(result.temp_sd).sum() == 1
    unrounded = pa - oracle.correction(pf - pa, gains**2, lag)
    oracle.assert_close(result.temp_sd**2, unrounded)


def test_linear_with_the_models_memory_is_the_exact_smoother():
    memory = 0.8
    a, i, pa, pf, _ = filtered_points(30, (5,), memory)
    mean, variance = a.copy(), pa.copy()
    for t in reversed(range(29)):  # Rauch, Tung and Striebel
        gain = pa[t] * memory / pf[t + 1]
        mean[t] += gain * (mean[t + 1] - memory * a[t])
        variance[t] += gain**2 * (variance[t + 1] - pf[t + 1])
    result = smoothed(**saved(a, i, pa, pf), gain="variance", gain_form="linear", rho=memory)
    oracle.assert_close(result.temp, mean)
    oracle.assert_close(result.temp_sd**2, variance)


def test_rho_from_a_time_for_uneven_cycles():
    a, i, pa, pf, _ = filtered_points(6, (3,), 0.9)
    hours = np.array([0, 5, 30, 42, 45, 90])
    sources = saved(a, i, pa, pf, days(1).values + hours.astype("m8[h]"))
    gains = np.exp(-np.r_[np.diff(hours), 1] / 24)[:, None] * np.sqrt(pa / np.roll(pf, -1, 0))
    oracle.assert_close(
        smoothed(**sources, gain="variance", rho_time="1d").temp, oracle.state(a, i, gains)
    )


def test_the_estimate_is_the_stated_regression_for_each_level_under_any_cut():
    a, i, pa, pf, truth = filtered_points(70, (2, 6, 9), np.array([0.5, 0.95])[:, None, None])
    a += 280 + np.arange(9)
    a[:, :, 0, 0] = np.nan
    expected = []
    for level in range(2):
        points = [values[:, level].reshape(70, -1)[:, 1:] for values in (a, i, a - i, pa, pf)]
        now, following = (
            [(one[part] - one[part].mean(0)).ravel() for one in points]
            for part in (slice(-1), slice(1, None))
        )
        kept = np.linalg.lstsq(np.c_[now[1], now[2]], following[2])[0][0]
        memory = min(kept, np.corrcoef(now[0], following[0])[0, 1])
        expected.append(round(memory * np.sqrt(points[3][:-1].mean() / points[4][:-1].mean()), 4))
    sources = saved(a, i, pa, pf)
    summary = run(**sources, gain="auto")
    assert (summary.gain, summary.variables["temp"].rho, summary.warnings) == (
        "variance",
        expected,
        [],
    )
    assert "chose variance" in summary.notes[0]
    result = load("out.nc")
    errors = [
        np.nanmean((estimate - 280 - np.arange(9) - truth) ** 2) for estimate in (a, result.temp)
    ]
    assert errors[1] < errors[0]

    cut = Sizes(
        block_values=500, segment_steps=20, segment_values=1, most_blocks_in_a_tile=1, two_pass=True
    )
    oracle.assert_close(
        smoothed(**sources, gain="variance", sizes=cut, output="out.zarr").temp, result.temp.values
    )
    arrays = [field(values).temp.chunk(time=16, depth=1) for values in (a, i, pa, pf)]
    lazy = resmooth.smooth(
        *arrays[:2], analysis_variance=arrays[2], forecast_variance=arrays[3], gain="auto"
    )
    xr.testing.assert_allclose(lazy.compute(), result, rtol=1e-12)


def test_what_auto_refuses_and_doubts():
    a, i, pa, pf, _ = filtered_points(20, (3,), 0.9)
    sources = saved(a, i, pa / 100, pf / 100)
    refused("resmooth tune", "'temp'", gain="auto")
    refused("no variances", gain="variance")
    refused("only one of", gain="auto", gamma=0.5)
    refused("goes with gain", gamma=0.5, rho=0.5)
    warnings = " ".join(run(**sources, gain="auto").warnings)
    assert "spread is far too small" in warnings and "too small to trust" in warnings


@needs_real_data
def test_real_archives():
    path = REAL_DATA / "dapper/dapper_l63.nc"
    names = {"analysis": "analysis", "increments": "increment"} | {
        k: k for k in ("analysis_variance", "forecast_variance")
    }
    result = smoothed(**{key: f"{path}#{name}" for key, name in names.items()}, gain="auto")
    assert np.sqrt(((result.analysis - load(path).truth) ** 2).mean()) <= 0.64
    assert not np.isnan(result.analysis_sd).any()
    folder = REAL_DATA / "dart_classic_dynamo"
    summary = run(
        analysis=folder / "Posterior_Diag.nc",
        forecast=folder / "Prior_Diag.nc",
        gain="auto",
        overwrite=True,
    )
    assert summary.gain == "members" and "far too small" in summary.warnings[0]


@pytest.mark.parametrize(
    "sizes",
    [
        Sizes(),
        Sizes(
            block_values=60,
            segment_steps=20,
            segment_values=1,
            most_blocks_in_a_tile=2,
            two_pass=True,
        ),
    ],
)
def test_bias_removal(sizes):
    times = xr.date_range("2001-01-01", periods=60, freq="240h", calendar="360_day")
    analysis, increments = pair(times=times)
    phase = 2 * np.pi * np.arange(60) / 36
    terms = np.c_[np.ones(60), np.sin(phase), np.cos(phase)]
    i = increments.temp.values
    i += (terms @ [0.3, 0.2, 0.1])[:, None, None]
    i[10:14, 0, 0] = np.nan
    save_pair(analysis, increments)
    for kind, count in (("mean", 1), ("seasonal", 3)):
        cleaned = i.copy()
        for point in np.ndindex(3, 4):
            series, known = cleaned[:, *point], ~np.isnan(i[:, *point])
            series -= terms[:, :count] @ np.linalg.lstsq(terms[known, :count], series[known])[0]
        oracle.assert_close(
            smoothed(remove_bias=kind, sizes=sizes).temp,
            oracle.state(analysis.temp, cleaned, 0.7),
            1e-10,
        )
    refused("less than a year", remove_bias="seasonal", end="2001-09", overwrite=True)
