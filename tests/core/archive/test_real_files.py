"""Files written by real systems. Where a system's sample has no increments, some are made."""

import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

from helpers import oracle
from helpers.archives import OUTPUTS, REAL_DATA, load, needs_real_data, refused, run, save, smoothed

pytestmark = needs_real_data


def values(path, name):
    """As netCDF4 itself decodes them."""
    with netCDF4.Dataset(path) as file:
        return np.ma.filled(file[name][:].astype(float), np.nan)


def rmse(estimate, truth):
    return float(np.sqrt(np.mean((np.asarray(estimate, float) - truth) ** 2)))


def changed_copy(source, target, changes=None, attrs=None):
    """A real file with some variables replaced by functions of themselves."""
    target = str(target)
    Path(target).parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source, target)
    with netCDF4.Dataset(target, "a") as file:
        for name, change in (changes or {}).items():
            file[name][...] = change(file[name][...])
        file.setncatts(attrs or {})
    return target


def noise(old):
    """Fresh increments that keep the field's land."""
    return old * 0 + np.random.default_rng(int(abs(np.ma.filled(old, 0).sum()) % 1000)).normal(
        0, 0.1, old.shape
    )


@pytest.mark.parametrize(("gamma", "score"), [(0.5, 3.8214), (0.7, 3.5950)])
@pytest.mark.parametrize("output", OUTPUTS)
def test_dart_classic(gamma, score, output):
    posterior, prior, truth = (
        REAL_DATA / f"dart_classic_dynamo/{n}.nc"
        for n in ("Posterior_Diag", "Prior_Diag", "True_State")
    )
    run(analysis=posterior, forecast=prior, gamma=gamma, output=output)
    result = load("out/Posterior_Diag.nc" if output == "out" else output)
    after, before, true = (values(path, "state") for path in (posterior, prior, truth))
    assert round(rmse(after[:, 0], true[:, 0]), 4) == 3.9593
    assert round(rmse(result.state, true[:, 0]), 4) == score
    assert result.state.dims == ("time", "StateVariable")
    oracle.assert_close(
        result.state_sd, oracle.sd(after[:, 1] ** 2, before[:, 1] ** 2, gamma), 1e-9
    )


def test_a_dart_member_by_its_label():
    paths = [REAL_DATA / f"dart_classic_dynamo/{stage}_Diag.nc" for stage in ("Posterior", "Prior")]
    analysis, forecast = ({"path": path, "select": {"copy": "ensemble member 3"}} for path in paths)
    result = smoothed(analysis=analysis, forecast=forecast)
    after, before = (values(path, "state")[:, 4] for path in paths)
    oracle.assert_close(result.state, oracle.state(after, after - before, 0.7))
    assert "state_sd" not in result


def test_dart_lorenz96_is_refused_where_it_diverges_and_smooths_before():
    folder = REAL_DATA / "dart_lorenz96"
    sources = {"analysis": folder / "analysis.nc", "forecast": folder / "preassim.nc"}
    message = refused("diverges", "state_mean", "analysis.nc", "number 160", **sources)
    refused("diverges", end=161 / 24, **sources)
    truth = values(folder / "true_state.nc", "state")[:, 0]

    advised = smoothed(end=message.split("--end ")[1].split(";")[0], **sources).state_mean
    assert 45 <= len(advised) <= 70
    assert rmse(advised, truth[: len(advised)]) < rmse(
        values(sources["analysis"], "state_mean")[: len(advised)], truth[: len(advised)]
    )
    for gamma, score in ((0.5, 0.5638), (0.7, 0.5532)):
        result = smoothed(end=2.0833, gamma=gamma, **sources)
        assert list(result) == ["state_mean", "state_mean_sd"]
        assert round(rmse(result.state_mean, truth[:50]), 4) == score
    assert any(
        "diverged" in warning for warning in run(end=6.5, overwrite=True, **sources).warnings
    )


@pytest.mark.parametrize(("gamma", "score"), [(0, 0.7035), (0.5, 0.6251), (0.7, 0.6416)])
def test_dapper(gamma, score):
    path = REAL_DATA / "dapper/dapper_l63.nc"
    result = smoothed(analysis=f"{path}#analysis", increments=f"{path}#increment", gamma=gamma)
    assert round(rmse(result.analysis, values(path, "truth")), 4) == score
    path = REAL_DATA / "dapper/dapper_l63_members.nc"
    result = smoothed(analysis=f"{path}#analysis", forecast=f"{path}#forecast", gamma=gamma)
    assert rmse(result.analysis.mean("member"), values(path, "truth")) == pytest.approx(
        score, abs=1e-4
    )


@pytest.mark.parametrize(
    ("folder", "stage", "name", "dated"),
    [
        ("dart_cice_scm", "preassim", "aicen", lambda day: {"attrs": {"mday": 28 + day}}),
        ("dart_marbl_mom6", "output", "NO3", lambda day: {"changes": {"time": lambda _: day}}),
    ],
)
def test_dart_files_per_stage(folder, stage, name, dated):
    mean, sd = (values(REAL_DATA / folder / f"{stage}_{kind}.nc", name) for kind in ("mean", "sd"))
    for day in range(3):
        for own, kind, factor in (
            ("output", "mean", 1),
            ("output", "sd", 1),
            ("preassim", "mean", 0.9),
            ("preassim", "sd", 1.1),
        ):
            path = changed_copy(
                REAL_DATA / folder / f"{stage}_{kind}.nc",
                f"c{2 - day}/{own}_{kind}.nc",
                **dated(day),
            )
            with netCDF4.Dataset(path, "a") as file:
                file[name][:] *= factor * (1 + day / 10)
    mean, sd = (np.array([one * (1 + day / 10) for day in range(3)]) for one in (mean, sd))
    result = smoothed(analysis="c*/output_mean.nc", forecast="c*/preassim_mean.nc")
    oracle.assert_close(
        result[name].values.reshape(mean.shape), oracle.state(mean, 0.1 * mean, 0.7)
    )
    oracle.assert_close(
        result[f"{name}_sd"].values.reshape(mean.shape), oracle.sd(sd**2, (1.1 * sd) ** 2, 0.7)
    )
    assert "TLON" not in result.data_vars


def test_dart_single_cycle():
    folder = REAL_DATA / "dart_cice_scm"
    result = smoothed(analysis=folder / "preassim_mean.nc", forecast=folder / "input_mean.nc")
    oracle.assert_close(result.vicen_sd[0], values(folder / "preassim_sd.nc", "vicen"))
    assert str(result.time.values[0]).startswith("2019-12-31")


@pytest.mark.parametrize("output", OUTPUTS)
def test_nemo_orca1_whose_time_is_auxiliary(output):
    paths = sorted((REAL_DATA / "nemo_orca1_monthly").glob("*.nc"))
    made = [changed_copy(path, f"inc/{9 - n}.nc", {"tos": noise}) for n, path in enumerate(paths)]
    run(analysis=paths[0].parent, increments="inc", tau="60d", output=output)
    if output == "out":
        result = xr.concat(
            [load(f"out/{path.name}") for path in paths], "time_counter", data_vars="minimal"
        )
    else:
        result = load(output)
    analysis, increments = (
        np.concatenate([values(p, "tos") for p in group]) for group in (paths, made)
    )
    oracle.assert_close(result.tos, oracle.state(analysis, increments, np.exp(-0.5)))
    assert [str(time)[:10] for time in result.time_counter.values] == [
        "2015-01-16",
        "2015-02-16",
        "2015-03-16",
    ]
    assert (result.time_counter == result.time_centered).all()
    assert {"nav_lat", "bounds_lon", "time_centered_bounds"} <= set(result.variables)


@pytest.mark.parametrize("folder", ["nemo36_gyre", "nemo50_gyre"])
def test_nemo_gyre_with_nemovar_increments_and_its_mask(folder):
    mesh = REAL_DATA / folder / "mesh_mask.nc"
    grids = {"T": ("toce", "bckint", "tmask"), "U": ("uoce", "bckinu", "umask")}
    files = {grid: path for grid in grids for path in (REAL_DATA / folder).glob(f"*grid_{grid}.nc")}
    wet = values(mesh, "tmask")
    increments = np.random.default_rng(0).normal(0, 0.1, (3, *wet.shape[1:]))
    for year in range(3):
        later = dict.fromkeys(
            ["time_counter", "time_centered", "time_counter_bounds", "time_centered_bounds"],
            lambda old, year=year: old + year * 360 * 86400,
        )
        for grid, path in files.items():
            changed_copy(path, f"an/y{year}_{grid}.nc", later)
        data = {grids[grid][1]: (("t", "z", "y", "x"), increments[[year]]) for grid in files}
        data |= {name: (("y", "x"), values(mesh, name)) for name in ("nav_lat", "nav_lon")}
        save(
            xr.Dataset(data | {"time": 10101.0 + 10000 * year}),
            f"assim/{'cab'[year]}/assim_background_increments.nc",
        )
    names, _, masks = (
        ",".join(column) for column in zip(*(grids[grid] for grid in files), strict=True)
    )
    summary = run(
        analysis=f"an#{names}", increments="assim/*/*.nc", mask=f"{mesh}#{masks}", output="out"
    )
    assert (summary.convention, summary.start) == ("nemo", "0001-07-01T00:00")
    for grid, path in files.items():
        name, _, mask = grids[grid]
        expected = np.where(
            values(mesh, mask), oracle.state(values(path, name), increments, 0.7), np.nan
        )
        oracle.assert_close(
            np.concatenate([load(f"out/y{year}_{grid}.nc")[name] for year in range(3)]), expected
        )


def test_era5_packed_differently_in_each_file():
    paths = [REAL_DATA / f"era5_legacy_packed/era5_2t_{n}.nc" for n in (1, 2)]
    analysis = xr.concat([load(path) for path in paths], "time")
    save(xr.full_like(analysis, 5).drop_encoding(), "inc.nc")
    result = smoothed(analysis=paths)
    oracle.assert_close(
        result.t2m, np.concatenate([values(paths[0], "t2m") + 3.5, values(paths[1], "t2m")])
    )
    assert "scale_factor" not in result.t2m.encoding

    levels = REAL_DATA / "era5_legacy_packed/test6.nc"
    save(xr.full_like(load(levels), 0.5).drop_encoding(), "inc.nc")
    result = smoothed(analysis=levels)
    for name in "tuv":
        oracle.assert_close(result[name], values(levels, name))


@pytest.mark.parametrize("output", ["out.nc", "out.zarr", "out"])
def test_cfgrib_with_scalar_times(output):
    path = REAL_DATA / "ecmwf_cfgrib/test.nc"
    for cycle in range(3):
        later = {
            "time": lambda t, c=cycle: t + 21600 * c,
            "valid_time": lambda t, c=cycle: t + 21600 * c,
        }
        changed_copy(path, f"an/{3 - cycle}.nc", later)
        # The forecast starts six hours earlier, and is valid at the same time.
        earlier = {
            "time": lambda t, c=cycle: t + 21600 * (c - 1),
            "step": lambda _: 6,
            "t2m": lambda t: t - 1,
        }
        changed_copy(path, f"fc/{cycle}.nc", later | earlier)
    run(analysis="an", forecast="fc", output=output)
    result = (
        xr.concat([load(f"out/{n}.nc") for n in (3, 2, 1)], "valid_time", coords="all")
        if output == "out"
        else load(output)
    )
    for name in ("t2m", "msl"):
        change = np.full((3, 8, 13), name == "t2m")
        oracle.assert_close(result[name], oracle.state(values(path, name), change, 0.7))
    assert (result.valid_time.diff("valid_time") == np.timedelta64(6, "h")).all()
    assert (result.time == result.valid_time).all()


def test_wrf_is_refused_while_its_nest_moves_and_smoothed_once_it_is_still():
    path = REAL_DATA / "wrf/mercator_sample.nc"
    refused(
        "mercator_sample.nc",
        "moves",
        "2005-08-28T15:00",
        "XLAT",
        analysis=path,
        forecast=changed_copy(path, "fg.nc"),
    )

    names = [f"{kind}{point}" for kind in ("XLAT", "XLONG") for point in ("", "_U", "_V")]
    still = dict.fromkeys(names, lambda old: old[[0, 0, 0, 0]])
    changed_copy(path, "an.nc", still)
    changed_copy(path, "fg.nc", still | {"U": lambda u: u - noise(u)})
    for output in ("out.nc", "out.zarr"):
        result = smoothed(forecast="fg.nc", output=output)
        wind = values("an.nc", "U")
        oracle.assert_close(result.U, oracle.state(wind, wind - values("fg.nc", "U"), 0.7))
        assert "XLAT_U" in result.U.coords and "HGT" not in result
        assert str(result.Time.values[1]).startswith("2005-08-28T15")


@pytest.mark.parametrize(
    ("path", "name"),
    [
        ("mom5_fms/ocean_sealevel.nc", "sea_level"),
        ("mom5_fms/ocean_velocity_advection.res.nc", "advectionu"),
    ],
)
def test_fms(path, name):
    path = REAL_DATA / path
    summary = run(analysis=path, increments=changed_copy(path, "inc.nc", {name: noise}))
    result = load("out.nc")
    oracle.assert_close(result[name], oracle.state(values(path, name), values("inc.nc", name), 0.7))
    assert not [name for name in summary.variables if name.startswith("average")]
    # The restart's fields were never written, and hold the default fill.
    assert any("missing everywhere" in text for text in summary.warnings) == ("res" in path.name)
    time = result[name].dims[0]
    np.testing.assert_array_equal(result[time], load(path)[time])


def test_cam_whose_time_is_not_first():
    from scipy.signal import lfilter

    path = REAL_DATA / "cam/atm.20C.hourly6-1990-1995-TS.nc"
    result = smoothed(analysis=path, increments=changed_copy(path, "inc.nc", {"TS": noise}))
    later = lfilter([0, 0.7], [1, -0.7], np.nan_to_num(values("inc.nc", "TS"))[:, ::-1])[:, ::-1]
    oracle.assert_close(result.TS, values(path, "TS") + later)
    assert result.TS.dims == ("member_id", "time") and result.time.dt.calendar == "noleap"
    np.testing.assert_array_equal(result.time_bnds, load(path).time_bnds)
