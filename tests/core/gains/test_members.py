"""The regression on ensemble members, against a solve written out for each point."""

import itertools
from pathlib import Path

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
    job,
    load,
    needs_real_data,
    refused,
    run,
    save,
    smoothed,
)
from resmooth import kernels, reference
from resmooth.engine.run import execute
from resmooth.gains.regression import Regression, pull_back
from resmooth.kernels import portable

SOURCES = {"analysis": "an.nc", "forecast": "fc.nc", "gain": "members"}


def by_hand(analysis, forecast, radius, periodic=False, damping=0.95):
    """Smoothed members of (time, member, y, x) arrays."""
    result, (rows, columns) = analysis.astype(float), analysis.shape[2:]
    taper = lambda distance: reference.gaspari_cohn(distance / max(radius, 1))  # noqa: E731
    for t in reversed(range(len(analysis) - 1)):
        for y, x in np.ndindex(rows, columns):
            near = [
                (dy, dx)
                for dy, dx in itertools.product(range(-radius, radius + 1), repeat=2)
                if dy**2 + dx**2 <= radius**2
                and 0 <= y + dy < rows
                and (periodic or 0 <= x + dx < columns)
                and np.ptp(forecast[t + 1, :, y + dy, (x + dx) % columns]) > 0
            ]
            if not near or np.isnan(analysis[t, :, y, x]).any():
                continue
            offsets = np.array(near)
            patch = (slice(None), y + offsets[:, 0], (x + offsets[:, 1]) % columns)
            joint = np.cov(np.c_[forecast[t + 1][patch], analysis[t, :, y, x]].T)
            covariance, apart = joint[:-1, :-1], np.linalg.norm(offsets[:, None] - offsets, axis=2)
            matrix = taper(apart) * covariance + 0.02 * np.diag(covariance.diagonal())
            weights = np.linalg.solve(
                matrix, taper(np.linalg.norm(offsets, axis=1)) * joint[-1, :-1]
            )
            result[t, :, y, x] += (
                damping * (result[t + 1][patch] - forecast[t + 1][patch]) @ weights
            )
    return result


def ensemble(shape, seed=0, longitudes=None):
    """Analysis and forecast members, with land and a point that has no spread."""
    rng = np.random.default_rng(seed)
    analysis = 10 + rng.standard_normal(shape)
    forecast = 0.7 * np.roll(analysis, (1, 1), (0, -1)) + 3 + 0.5 * rng.standard_normal(shape)
    for values in (analysis, forecast):
        values[..., 1, 2], values[..., 0, 1] = np.nan, 4.0
    dims = ("time", "member", *("depth", "lat", "lon")[5 - len(shape) :])
    lon = np.arange(shape[-1]) * 2.0 if longitudes is None else longitudes
    coords = {
        "time": days(shape[0]),
        "lat": np.arange(shape[-2]) + 20.0,
        "lon": ("lon", lon, {"units": "degrees_east"}),
    }
    return [xr.DataArray(values, coords, dims, "temp") for values in (analysis, forecast)]


def save_both(analysis, forecast):
    save(analysis, "an.nc")
    save(forecast, "fc.nc")


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("is_global", [False, True])
def test_patches_on_levels_with_land(output, is_global):
    analysis, forecast = ensemble(
        (5, 6, 2, 4, 9), longitudes=40.0 * np.arange(9) if is_global else None
    )
    save(analysis.transpose("time", "depth", "member", ...), "an.nc")
    save(
        forecast.isel(lat=slice(None, None, -1)),
        "fc.zarr",
        encoding={"temp": {"chunks": (2, 4, 1, 3, 4)}},
    )
    summary = run(
        FINE, **SOURCES | {"forecast": "fc.zarr"}, patch=2, write_members=True, output=output
    )
    assert "small sample" in summary.warnings[0] and summary.tasks > 1
    expected = np.stack(
        [
            by_hand(analysis.values[:, :, z], forecast.values[:, :, z], 2, is_global)
            for z in range(2)
        ],
        2,
    )
    result = load(output)
    assert result.temp.dims == ("time", "depth", "lat", "lon")
    oracle.assert_close(result.temp_members, expected, 1e-10)
    oracle.assert_close(result.temp, expected.mean(1), 1e-10)
    oracle.assert_close(result.temp_sd, expected.std(1, ddof=1), 1e-10)
    mean_only = smoothed(
        **SOURCES | {"forecast": "fc.zarr"}, patch=2, uncertainty=False, output="mean.nc"
    )
    assert list(mean_only) == ["temp"]
    oracle.assert_close(mean_only.temp, expected.mean(1), 1e-10)


@pytest.mark.parametrize("twin", [kernels, portable])
@pytest.mark.parametrize(("radius", "periodic"), [(0, False), (1, True), (4, False), (4, True)])
def test_tiles_with_halos_and_both_kernels(monkeypatch, twin, radius, periodic):
    monkeypatch.setattr(kernels, "regress", twin.regress)
    analysis, forecast = (array.values for array in ensemble((2, 5, 7, 10), seed=radius))
    expected = np.nan_to_num(by_hand(analysis, forecast, radius, periodic)[0] - analysis[0])
    for tile_points in (1, 30, 1000):
        regression = Regression(radius, (0, 1), periodic, tile_points=tile_points)
        found = pull_back(
            analysis[0], forecast[1], np.nan_to_num(analysis[1] - forecast[1]), regression
        )
        oracle.assert_close(found, expected, 1e-10)


@pytest.mark.parametrize(
    ("model", "members"), [(reference.Lorenz63(steps=8), 10), (reference.Lorenz96(), 30)]
)
@pytest.mark.parametrize(
    "whole", [{"patch": "all", "damping": 1}, {"gain": "ensemble", "localisation": "none"}]
)
def test_undamped_and_unlocalised_it_is_the_ensemble_rts(model, members, whole):
    rng = np.random.default_rng(1)
    networks = [reference.Network(np.arange(model.size), 1.0)] * 12
    system = reference.twin_experiment(
        model, networks, rng, mean=rng.normal(3, 2, model.size), covariance=1.0
    )
    filtered = reference.etkf(system, members, rng)
    for name, values in (("an.nc", filtered.members), ("fc.nc", filtered.forecast.members)):
        # Two variables, which the regression must treat as one state.
        save(
            xr.Dataset(
                {
                    "u": (("time", "member"), values[..., 0]),
                    "v": (("time", "member", "x"), values[..., 1:]),
                }
            ),
            name,
        )
    result = smoothed(**SOURCES | whole, ridge=0, write_members=True, sizes=FINE)
    oracle.assert_close(
        np.dstack([result.u_members, result.v_members]),
        reference.ensemble_rts_smoother(filtered).members,
        1e-7,
    )


@pytest.mark.parametrize("output", ["out.nc", "out"])
@pytest.mark.parametrize("cycles_in_a_file", [1, 4])
def test_a_file_for_each_member(output, cycles_in_a_file):
    analysis, forecast = ensemble((4, 3, 3, 5))
    for stage, data in (("analysis", analysis), ("preassim", forecast)):
        for member, t in np.ndindex(3, 4 // cycles_in_a_file):
            part = data.isel(member=member, time=slice(t, t + cycles_in_a_file))
            save(part, f"c{t}/{stage}_member_{member + 9:04}.nc")
    sources = {"analysis": "c*/analysis_*", "forecast": "c*/preassim_*", "gain": "auto", "patch": 1}
    oracle.assert_close(
        smoothed(**sources, output=output).temp,
        by_hand(analysis.values, forecast.values, 1).mean(1),
        1e-10,
    )
    assert output == "out.nc" or {path.name for path in Path("out").rglob("*.nc")} == {
        "analysis_mean.nc"
    }
    if cycles_in_a_file == 1:
        Path("c2/preassim_member_0010.nc").unlink()
        refused("2020-01-03", "members 9, 11", **sources, output="new.nc")


def test_resumed_masked_and_in_memory_runs_agree():
    analysis, forecast = ensemble((9, 12, 2, 3, 5))
    save_both(analysis, forecast)
    mask = (analysis.isel(time=0, member=0, depth=0, drop=True) > 9.5).astype("i1").rename("mask")
    options = SOURCES | {"mask": save(mask, "mask.nc"), "patch": 1}
    whole = smoothed(**options, output="whole.nc")
    oracle.assert_close(
        whole.temp[:, 0],
        by_hand(*(one.where(mask).values[:, :, 0] for one in (analysis, forecast)), 1).mean(1),
        1e-10,
    )

    def stop(stage, done, total):
        if stage == "Smoothing" and done > total / 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        execute(job(**options), stop, FINE)
    assert run(**options, resume=True).tasks_reused
    assert load("out.nc").equals(whole)
    for chunks in (None, {"time": 2, "member": 5, "depth": 1, "lon": 2}):
        arrays = [array.chunk(chunks) if chunks else array for array in (analysis, forecast)]
        result = resmooth.smooth(arrays[0], forecast=arrays[1], mask=mask, gain="auto", patch=1)
        xr.testing.assert_allclose(result.compute(), whole, rtol=1e-12)


def test_nothing_crosses_a_hole():
    analysis, forecast = ensemble((9, 10, 3, 5))
    save_both(analysis.drop_isel(time=4), forecast.drop_isel(time=4))
    expected = [
        by_hand(analysis.values[part], forecast.values[part], 1) for part in (slice(4), slice(5, 9))
    ]
    oracle.assert_close(
        smoothed(**SOURCES, patch=1, allow_gaps=True).temp, np.concatenate(expected).mean(1), 1e-10
    )


def test_refusals():
    analysis, forecast = (one.assign_coords(member=np.arange(4)) for one in ensemble((3, 4, 3, 5)))
    save_both(analysis, forecast.isel(member=[1, 0, 2, 3]))
    refused("fc.nc", "same order", **SOURCES)
    save_both(analysis, forecast.isel(member=0, drop=True))
    refused("fc.nc", "no ensemble", **SOURCES)
    refused("no lag", **SOURCES, lag=2)
    forecast[1, 2, 2, 3] = 1e20
    save_both(analysis.rename(member="draw"), forecast.rename(member="draw"))
    refused("--member-dim", **SOURCES)
    refused("fc.nc", "2020-01-02", "member 2, lat 2, lon 3", **SOURCES, member_dim="draw")


@needs_real_data
def test_real_archives():
    path = REAL_DATA / "dapper/dapper_l63_members.nc"
    result = smoothed(analysis=f"{path}#analysis", forecast=f"{path}#forecast", gain="members")
    error = float(np.sqrt(((result.analysis - load(path).truth) ** 2).mean()))
    assert error <= 0.48
    assert float(np.sqrt((result.analysis_sd**2).mean())) == pytest.approx(error, rel=0.15)

    folder = REAL_DATA / "dart_lorenz96"
    result = smoothed(
        analysis=folder / "analysis.nc", forecast=folder / "preassim.nc", gain="auto", end=0.34
    )
    members = [
        load(folder / name).state.values[:8, :, None] for name in ("analysis.nc", "preassim.nc")
    ]
    oracle.assert_close(result.state, by_hand(*members, 4, periodic=True).mean(1)[:, 0], 1e-9)

    folder = REAL_DATA / "dart_classic_dynamo"
    result = smoothed(
        analysis=folder / "Posterior_Diag.nc",
        forecast=folder / "Prior_Diag.nc",
        gain="members",
        write_members=True,
    )
    members = [
        load(folder / f"{name}_Diag.nc", decode_times=False).state.values[:, 2:22, None]
        for name in ("Posterior", "Prior")
    ]
    oracle.assert_close(result.state_members, by_hand(*members, 0)[:, :, 0], 1e-9)
