"""One contract for every input form and every output form."""

import gzip
import hashlib
import json
import os
import shutil
import subprocess
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

from helpers import oracle
from helpers.archives import FINE, OUTPUTS, load, pair, run, save, save_pair, save_series, smoothed
from resmooth import Job


def gzipped(data, name):
    Path(f"{name}.nc.gz").write_bytes(gzip.compress(Path(save(data, "plain.nc")).read_bytes()))
    return f"{name}.nc.gz"


def cdf5(data, name):
    with netCDF4.Dataset(f"{name}.nc", "w", format="NETCDF3_64BIT_DATA") as file:
        data.dump_to_store(xr.backends.NetCDF4DataStore(file), unlimited_dims=["time"])
    return f"{name}.nc"


def netcdf(**storage):
    return lambda data, name: save(data, f"{name}.nc", encoding={"temp": storage})


def store(version, **storage):
    return lambda data, name: save(
        data, f"{name}.zarr", zarr_format=version, encoding={"temp": storage}
    )


# Each with whether it is compressed.
INPUTS = {
    "classic": (
        lambda d, n: save(d, f"{n}.nc", format="NETCDF3_CLASSIC", unlimited_dims=["time"]),
        False,
    ),
    "64-bit offset": (lambda d, n: save(d, f"{n}.nc", format="NETCDF3_64BIT"), False),
    "CDF-5": (cdf5, False),
    "gzipped": (gzipped, False),
    "contiguous": (netcdf(), False),
    "deflated": (netcdf(zlib=True, chunksizes=(2, 1, 2, 3)), True),
    "checksummed": (netcdf(zlib=True, shuffle=False, fletcher32=True), True),
    "zstd": (netcdf(compression="zstd"), True),
    "daily files": (save_series, False),
    "longer files": (lambda d, n: save_series(d, n, 2, encoding={"temp": {"zlib": True}}), True),
    "Zarr 2": (store(2, chunks=(2, 1, 3, 4)), True),
    "Zarr 3": (store(3, chunks=(1, 2, 2, 4)), True),
    "Zarr 3, plain": (store(3, compressors=None), False),
    "Zarr 3, sharded": (store(3, chunks=(1, 1, 3, 2), shards=(2, 2, 3, 4)), True),
    "Zarr 3, transposed": (
        store(3, filters=[zarr.codecs.TransposeCodec(order=(3, 2, 1, 0))]),
        True,
    ),
}


def digests():
    return {p: hashlib.md5(p.read_bytes()).digest() for p in Path().rglob("*") if p.is_file()}


def is_compressed(output):
    if output == "out.zarr":
        return bool(zarr.open_array("out.zarr/temp").compressors)
    with netCDF4.Dataset(output if output == "out.nc" else next(Path("out").iterdir())) as file:
        assert file.data_model == "NETCDF4"
        return file["temp"].filters()["zlib"]


@pytest.mark.parametrize("form", INPUTS)
def test_contract(form):
    write, compressed = INPUTS[form]
    times = xr.date_range("2001-02-27", periods=6, calendar="360_day")
    analysis, increments = pair(shape=(2, 3, 4), times=times[:-1], dtype="f4")
    analysis.temp[:, 1, 0] = np.nan
    analysis.temp.attrs |= {"standard_name": "sea_water_temperature", "comment": "Ångström"}
    analysis["time_bnds"] = ("time", "nv"), np.stack([times[:-1], times[1:]], 1)
    analysis["lat_bnds"] = ("lat", "nv"), analysis.lat.values[:, None] + [-1.25, 1.25]
    analysis.time.attrs["bounds"], analysis.lat.attrs["bounds"] = "time_bnds", "lat_bnds"
    analysis.time.encoding["units"] = "days since 2001-01-01"
    analysis = analysis.assign_coords(area=(("lat", "lon"), np.arange(12.0).reshape(3, 4)), run=7.0)
    analysis.attrs = {"history": "made by a filter", "institution": "a centre"}
    sources = {"analysis": write(analysis, "an"), "increments": write(increments, "inc")}
    inputs = digests()

    for output in OUTPUTS:
        run(FINE, **sources, output=output)
        result = load(output)
        oracle.assert_close(result.temp, oracle.state(analysis.temp, increments.temp, 0.7))
        assert (result.temp.dims, result.temp.dtype) == (analysis.temp.dims, "f4")
        assert analysis.temp.attrs.items() <= result.temp.attrs.items()
        for name in ("time", "time_bnds", "depth", "lat", "lat_bnds", "lon", "area", "run"):
            np.testing.assert_array_equal(result[name], analysis[name])
        assert result.time.dt.calendar == "360_day"
        assert result.lat.attrs == analysis.lat.attrs
        assert result.institution == "a centre"
        assert "resmooth" in result.history and result.history.endswith("made by a filter")
        assert Job.parse(json.loads(result.resmooth_job)) == Job(
            **sources, gamma=0.7, output=output
        )
        assert is_compressed(output) == compressed
    assert inputs.items() <= digests().items()
    assert not [name for name in os.listdir() if name.startswith(".")]


def test_folder_output_is_named_like_the_analysis_and_keeps_each_files_attributes():
    analysis, increments = pair(4)
    for t in range(4):
        attrs = {"cycle": t, "centre": "same"} | ({"restarted": "yes"} if t == 2 else {})
        day = analysis.isel(time=[t]).assign_attrs(attrs)
        save(day, f"an/{t}/state.nc", encoding={"time": {"units": "hours since 2020-01-01"}})
    save(increments, "inc.nc")
    run(analysis="an/*/state.nc", output="out")
    for t in range(4):
        day = load(f"out/{t}/state.nc")
        assert (day.cycle, "restarted" in day.attrs) == (t, t == 2)
        assert day.time == analysis.time[t]
    merged = smoothed(analysis="an/*/state.nc")
    assert merged.centre == "same" and "cycle" not in merged.attrs


@pytest.mark.parametrize("output", OUTPUTS)
def test_text_coordinates_grid_mappings_and_nested_attributes(output):
    analysis, increments = (
        data.rename(lon="station").assign_coords(station=["Brest", "Tromsø", "Vigo", "Cork"])
        for data in pair()
    )
    analysis["crs"] = (), 0, {"grid_mapping_name": "latitude_longitude"}
    analysis.temp.attrs |= {"grid_mapping": "crs", "cell_measures": "area: not_here"}
    analysis.attrs = {"options": {"nested": [1, None]}, "flag": True}
    save(increments, "inc.nc")
    result = smoothed(analysis=save(analysis, "an.zarr"), output=output)
    assert list(result.station.values) == list(analysis.station.values)
    assert result[result.temp.grid_mapping].grid_mapping_name == "latitude_longitude"
    assert "cell_measures" not in result.temp.attrs


def test_big_endian_values():
    analysis, increments = pair(dtype="f4")
    save_pair(analysis, increments)
    with netCDF4.Dataset("an.nc", "a") as file:
        for name, options in {"plain": {}, "packed": {"zlib": True}}.items():
            variable = file.createVariable(name, ">f4", analysis.temp.dims, endian="big", **options)
            variable[:] = analysis.temp.values
    result = smoothed(analysis="an.nc#plain,packed", increments="inc.nc#temp,temp")
    for name in ("plain", "packed"):
        oracle.assert_close(result[name], oracle.state(analysis.temp, increments.temp, 0.7))


def test_a_long_series_in_tiny_chunks():
    analysis, increments = pair(9000, (3,))
    save_pair(
        analysis, increments, unlimited_dims=["time"], encoding={"temp": {"chunksizes": (1, 3)}}
    )
    from scipy.signal import lfilter

    expected = analysis.temp + lfilter([0, 0.7], [1, -0.7], increments.temp[::-1], axis=0)[::-1]
    oracle.assert_close(smoothed().temp, expected)


@pytest.mark.skipif(
    not all(map(shutil.which, ["ncdump", "cdo", "ncks"])), reason="needs ncdump, CDO and NCO"
)
@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("output", ["out.nc", "out"])
def test_ncdump_cdo_and_nco_read_the_values(output, compress):
    analysis, increments = pair(shape=(2, 3, 4))
    analysis.temp[:, 0, 0, 0] = np.nan
    encoding = {"temp": {"_FillValue": 1e20}, "time": {"units": "days since 2020-01-01"}}
    save(increments, "inc.nc")
    run(
        FINE,
        analysis=save_series(analysis, "an", 2, encoding=encoding),
        output=output,
        compress=compress,
    )
    path, part = ("out.nc", slice(None)) if output == "out.nc" else ("out/z2.nc", slice(2, 4))
    expected = oracle.state(analysis.temp, increments.temp, 0.7)[part].ravel()

    def printed(*words):
        return subprocess.run([*words, path], capture_output=True, text=True, check=True).stdout

    texts = [
        printed("ncdump", "-p", "9,17", "-v", "temp").split("temp =")[-1].strip(" ;}\n"),
        printed("ncks", "-HC", "-s", "%.17g ", "-v", "temp"),
        printed("cdo", "-s", "outputf,%.17g,1").replace("1e+20", "_"),
    ]
    for text in texts:
        oracle.assert_close(
            np.array(text.replace("_", "nan").replace(",", " ").split(), float), expected
        )
    assert "2020-01-03" in printed("cdo", "-s", "showdate")
