"""Runs each recipe in docs/conventions.md on files laid out as its system writes them."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from helpers import oracle
from helpers.archives import DOCS, days, in_process, load, refused, run, save, smoothed
from resmooth.archive.conventions.systems import built_in

PAGE = (DOCS / "conventions.md").read_text()
RECIPES = dict(re.findall(r"## (.+)\n\n```\w+\n([^`]+)```", PAGE))

RNG = np.random.default_rng(0)
A = 10 + RNG.standard_normal((8, 2, 3, 4))
I = RNG.standard_normal(A.shape) / 4  # noqa: E741
PA, PF = RNG.uniform(1, 1.5, A.shape), RNG.uniform(1.5, 2, A.shape)
S, SD = oracle.state(A, I, 0.7), oracle.sd(PA, PF, 0.7)
SIX_HOURLY, DAILY = days(8, "2020-01-31", "6h"), days(8, "2020-01-28")
LAT, LON = np.array([10.0, 11.0, 12.0]), np.array([1.0, 2.0, 3.0, 4.0])
NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}


def write(path, dims, fields, coords=None, attrs=None, **options):
    dims = dims.split()
    data = {
        name: (dims, *(one if isinstance(one, tuple) else [one])) for name, one in fields.items()
    }
    save(xr.Dataset(data, coords, attrs), path, **options)


def nemo():
    wet = np.ones(A.shape[1:], "i1")
    wet[:, 0, 0] = 0
    write("mesh_mask.nc", "t z y x", {"tmask": wet[None]})
    for t, day in enumerate(DAILY):
        fields = {
            "thetao": (wet * A[[t]], {"units": "degC"}),
            "so": wet * 2 * A[[t]],
            "e3t": A[[t]],
        }
        write(
            f"grid_T/{t}.nc",
            "time_counter deptht y x",
            fields,
            {"time_counter": [day + np.timedelta64(12, "h")]},
        )
        fields = {"bckint": np.where(wet, I[[t]], 9e11), "bckins": 2 * I[[t]]}
        dates = dict.fromkeys(["time", "z_inc_dateb", "z_inc_datef"], float(f"{day:%Y%m%d}.06"))
        write(f"assim/{'hgfedcba'[t]}/assim_background_increments.nc", "t z y x", fields, dates)
    return "nemo", {"thetao": np.where(wet, S, np.nan), "so": np.where(wet, 2 * S, np.nan)}


def dart():
    for t, time in enumerate(SIX_HOURLY):
        stages = {
            "output_mean": A,
            "preassim_mean": A - I,
            "output_sd": PA**0.5,
            "preassim_sd": PF**0.5,
            "output_priorinf_mean": 0 * A + 1,
        }
        for stage, values in stages.items():
            write(
                f"run/case.dart.e.cam_{stage}.{time:%Y-%m-%d}-{3600 * time.hour:05}.nc",
                "lev lat lon",
                {"T": values[t]},
            )
    return "dart", {"T": S, "T_sd": SD}


def mom6():
    counter = {"Time": ("Time", [1.0], {"units": "time level", "cartesian_axis": "T"})}
    axes = {
        f"{axis}axis_1": np.arange(size) + 1.0
        for axis, size in zip("zyx", A.shape[1:], strict=True)
    }
    for t, time in enumerate(SIX_HOURLY):
        stem = f"gdas.{time:%Y%m%d/%H}/analysis/ocean/gdas.t{time:%H}z"
        write(
            f"{stem}.ocnana.nc",
            "Time zl yh xh",
            {"Temp": A[[t]], "h": A[[t]]},
            counter | {"yh": LAT, "xh": LON},
        )
        write(
            f"{stem}.ocninc.nc",
            "Time zaxis_1 yaxis_1 xaxis_1",
            {"Temp": I[[t]], "h": A[[t]]},
            counter | axes,
        )
    return "mom6", {"Temp": S}


def gfs():
    for t, time in enumerate(SIX_HOURLY):
        stem = f"gdas.{time:%Y%m%d/%H}/analysis/atmos/gdas.t{time:%H}z"
        coords = {
            "time": ("time", [0.0], {"units": f"hours since {time}", "calendar": "JULIAN"}),
            "pfull": ("pfull", [500.0, 850.0], {"units": "mb"}),
            "grid_yt": ("grid_yt", LAT[::-1], {"units": "degrees_N"}),
            "grid_xt": ("grid_xt", LON, {"units": "degrees_E"}),
        }
        write(
            f"{stem}.atmanl.nc",
            "time pfull grid_yt grid_xt",
            {"tmp": A[[t]], "ugrd": -A[[t]], "dzdt": A[[t]]},
            coords,
        )
        before = time - np.timedelta64(6, "h")
        write(
            f"gdas.{before:%Y%m%d/%H}/model/atmos/history/gdas.t{before:%H}z.atmf006.nc",
            "time pfull grid_yt grid_xt",
            {"tmp": (A - I)[[t]], "ugrd": (I - A)[[t]]},
            coords,
            {"source": "FV3GFS"},
        )
        coords = {
            "lev": [1.0, 2.0],
            "lat": ("lat", LAT, NORTH),
            "lon": ("lon", LON, EAST),
            "pfull": ("lev", [1.0, 2.0]),
        }
        for kind in ("atminc", "atmi003", "atmi009", *(f"increment.atm.i00{n}" for n in "369")):
            fields = {"T_inc": I[t, :, ::-1], "u_inc": -I[t, :, ::-1]}
            write(
                f"{stem}.{kind}.nc",
                "lev lat lon",
                fields,
                coords,
                {"analysis_time": int(f"{time:%Y%m%d%H}")},
            )
    return "gfs", {"tmp": S, "ugrd": -S}


def merra2():
    # Each cycle's increment is split unevenly over the three hours before and after it.
    rates = (
        np.concatenate([np.stack([0.3 * I, 0.7 * I], 1).reshape(16, *A.shape[1:])[1:], I[:1]])
        / 10800
    )
    for day, stream in enumerate((300, 400)):
        date = SIX_HOURLY[4 * day]
        for collection, start, step, fields in [
            ("inst6_3d_ana", "00:00", 360, {"T": (A[4 * day :][:4], {"units": "K"})}),
            ("tavg3_3d_tdt", "01:30", 180, {"DTDTANA": (rates[8 * day :][:8], {"units": "K s-1"})}),
        ]:
            time = (
                "time",
                np.arange(0, 1440, step),
                {"units": f"minutes since {date:%Y-%m-%d} {start}:00"},
            )
            write(
                f"MERRA2_{stream}.{collection}_Np.{date:%Y%m%d}.nc4",
                "time lev lat lon",
                fields,
                {"time": time},
            )
    return "merra2", {"T": S}


def wrfda():
    horizontal = ("Time", "south_north", "west_east")
    for t, time in enumerate(SIX_HOURLY):
        coords = {
            "Times": ("Time", [f"{time:%Y-%m-%d_%H:%M:%S}".encode()]),
            "XLAT": (horizontal, np.broadcast_to(LAT[:, None], (1, 3, 4))),
            "XLONG": (horizontal, np.broadcast_to(LON, (1, 3, 4))),
        }
        for name, values in (("wrfvar_output", A), ("fg", A - I)):
            write(
                f"{'hgfedcba'[t]}/{name}",
                "Time bottom_top south_north west_east",
                {"T": values[[t]], "PB": A[:1]},
                coords,
                format="NETCDF3_64BIT",
                unlimited_dims=["Time"],
            )
    return "wrfda", {"T": S}


def roms():
    for t in range(8):
        time = (
            "ocean_time",
            [86400.0 * (13000 + 4 * t)] * 2,
            {"units": "seconds since 1968-05-23 00:00:00 GMT"},
        )
        write(
            f"{t}/roms_ini.nc",
            "ocean_time s_rho eta_rho xi_rho",
            {"temp": np.stack([A[t], A[t] - I[t]])},
            {"ocean_time": time},
            encoding={"temp": {"_FillValue": 1e37}},
        )
    return "roms", {"temp": S}


def nemo_pdaf():
    write(f"state_{DAILY[0]:%Y%m%d}_ini.nc", "t z y x", {"votemper": A[:1]}, {"time": 0.0})
    for t, day in enumerate(DAILY):
        write(
            f"state_{day:%Y%m%d}.nc",
            "t z y x",
            {"votemper": np.stack([A[t] - I[t], A[t]])},
            {"time": 1.0},
        )
        write(
            f"variance_{day:%Y%m%d}.nc",
            "t z y x",
            {"votemper": np.stack([PF[t], PA[t]])},
            {"time": 1.0},
        )
    return "nemo-pdaf", {"votemper": S, "votemper_sd": SD}


def enkf_c():
    for t, day in enumerate(DAILY):
        for name, factor in (("temp", 1), ("salt", 3)):
            for kind, values in (("analysis", A), ("increment", I)):
                write(
                    f"{day:%Y%m%d}/bg_{name}.nc.{kind}",
                    "Time st_ocean yt_ocean xt_ocean",
                    {name: factor * values[[t]]},
                )
    return "enkf-c", {"temp": S, "salt": 3 * S}


def era5():
    for half in (slice(4), slice(4, 8)):
        coords = {
            "valid_time": SIX_HOURLY[half],
            "number": 0,
            "expver": ("valid_time", ["0001"] * 4),
            "latitude": LAT[::-1],
        }
        for kind, values in (("an", A), ("fc", A - I)):
            write(
                f"{kind}_{half.stop}.nc",
                "valid_time pressure_level latitude longitude",
                {"t": values[half]},
                coords,
            )
    return "era5", {"t": S}


def own():
    land = np.where(LON > 3, np.nan, 0)
    for t, time in enumerate(SIX_HOURLY):
        write(
            f"state/{t}.nc",
            "z y x",
            {"temperature": A[t] + land},
            attrs={"cycle": f"{time:%Y-%m-%d %H:%M}"},
        )
        early = time - np.timedelta64(3, "h")
        write(
            f"delta/{t}.nc",
            "z y x",
            {"dT": np.where(land, -999, I[t])},
            attrs={"cycle": f"{early:%Y%m%d%H}"},
        )
    return "our-centre", {"temperature": S + land}


SYSTEMS = {
    "NEMO and NEMOVAR": nemo,
    "DART": dart,
    "MOM6 and SOCA": mom6,
    "GFS and UFS": gfs,
    "MERRA-2": merra2,
    "WRFDA": wrfda,
    "ROMS": roms,
    "NEMO-PDAF": nemo_pdaf,
    "EnKF-C": enkf_c,
    "ERA5-style files": era5,
    "Your own": own,
}


def test_every_convention_has_a_recipe():
    assert list(RECIPES) == list(SYSTEMS) and len(SYSTEMS) == len(built_in()) + 1


@pytest.mark.parametrize("system", SYSTEMS)
def test_recipe(system):
    convention, expected = SYSTEMS[system]()
    if system == "Your own":
        Path("job.yaml").write_text(RECIPES[system])
        variations = [["smooth", "job.yaml"]]
    else:
        words = shlex.split(RECIPES[system].replace("\\\n", ""))[1:]
        variations = [words, [*words, "--convention", convention, "--output", "folder"]]
    for words in variations:
        done = in_process(*words, "--json")
        assert done.exit_code == 0, done.stderr
        summary = json.loads(done.stdout)
        assert (summary["convention"], summary["cycles"], summary["warnings"]) == (
            convention,
            8,
            [],
        )
        assert {name for one in summary["variables"].values() for name in one["outputs"]} == set(
            expected
        )
    for name, values in expected.items():
        oracle.assert_close(load("smoothed.nc")[name], values)
    for path in Path("folder").rglob("*"):
        assert path.is_dir() or set(load(path)) & set(expected)


def test_nemo_without_names_and_with_the_date_only_in_the_path():
    expected = nemo()[1]
    sources = {"analysis": "grid_T", "increments": "assim", "mask": "mesh_mask.nc"}
    for t, day in enumerate(DAILY):
        path = f"assim/{'hgfedcba'[t]}/assim_background_increments.nc"
        save(
            load(path).assign_coords(time=0.0), f"dated/{day:%Y%m%d}/assim_background_increments.nc"
        )
        save(load(path).assign_coords(time=float(f"{day:%Y%m%d}.5")), path)
    refused("20200204.500000", "YYYYMMDD.fraction", **sources)
    summary = run(**sources | {"increments": "dated"})
    assert list(summary.left_out) == ["e3t"]
    oracle.assert_close(load("out.nc").so, expected["so"])


def test_socas_thickness_is_refused_by_name():
    mom6()
    refused(
        "'h'", "is a state", analysis="gdas.*/**/*ana.nc#Temp,h", increments="gdas.*/**/*inc.nc"
    )
    refused(
        "'nemmo'",
        "nemo",
        analysis="gdas.*/**/*ana.nc",
        increments="gdas.*/**/*inc.nc",
        convention="nemmo",
    )


def test_merra2s_three_hourly_states():
    merra2()
    states = np.repeat(A, 2, axis=0)
    write(
        "asm.nc4",
        "time lev lat lon",
        {"T": (states, {"units": "K"})},
        {"time": days(16, "2020-01-31", "3h")},
    )
    later = oracle.correction(I, 0.7)
    expected = states + np.stack([later, later / 0.7**0.5], axis=1).reshape(states.shape)
    oracle.assert_close(smoothed(analysis="asm.nc4", increments="*tavg3*")["T"], expected)


def test_a_missing_tendency_record():
    merra2()
    path = next(Path().glob("*400.tavg*"))
    save(load(path, decode_times=False).drop_isel(time=3), path)
    sources = {"analysis": "*inst6*", "increments": "*tavg3*"}
    refused(path.name, "2020-02-01T12:00", "1 of its 2", **sources)
    kept = np.where(np.arange(8)[:, None, None, None] == 6, 0, I)
    oracle.assert_close(smoothed(**sources, allow_unpaired=True)["T"], oracle.state(A, kept, 0.7))


def test_gfs_increments_under_either_name_and_at_half_resolution():
    expected, analysis = gfs()[1], "gdas.*/*/*/*/*.atmanl.nc"
    for name in ("atmi*", "increment.atm.i*"):
        result = smoothed(analysis=analysis, increments=f"gdas.*/*/*/*/*.{name}.nc")
        oracle.assert_close(result.tmp, expected["tmp"])
    for path in Path().rglob("*.atminc.nc"):
        save(load(path).isel(lon=[0, 2]), path)
    refused("--forecast", analysis=analysis, increments="gdas.*/*/*/*/*.atminc.nc", overwrite=True)
