"""Faults that xarray, dask, netCDF4 and zarr would hand on, each with the right value.

Others are covered where they arise: mixed calendars in test_time, chunk ownership and the carry
across empty chunks in test_any_cut, rounding of coordinates in test_grids_and_units, overlapping
paths in test_refusals, and memory in test_memory and test_labelled.
"""

import os
import resource
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import zarr

from helpers import oracle
from helpers.archives import (
    FINE,
    OUTPUTS,
    command,
    days,
    field,
    load,
    pair,
    refused,
    run,
    save,
    save_pair,
    save_series,
    smoothed,
)


def packing(low, high):
    return {
        "dtype": "i2",
        "scale_factor": (high - low) / 65532,
        "add_offset": (high + low) / 2,
        "_FillValue": -32767,
    }


@pytest.mark.parametrize("output", OUTPUTS)
def test_packing_is_decoded_file_by_file_and_never_inherited(output):
    for day, (low, high) in enumerate([(270, 280), (290, 297)]):
        data = field(np.array([[low, high]], float), days(2)[[day]])
        save(data, f"an/{day}.nc", encoding={"temp": packing(low, high)})
    save(field(np.ones((2, 2))), "inc.nc")
    result = smoothed(analysis="an", gamma=0.5, output=output)
    oracle.assert_close(result.temp, [[270.5, 280.5], [290, 297]])


def with_raw_variable(raw, **attrs):
    """A two-cycle analysis holding exactly these stored values, and increments of 1."""
    raw = np.array([raw, raw])
    save_pair(field(np.ones(raw.shape), name="other"), field(np.ones(raw.shape), name="temp"))
    with netCDF4.Dataset("an.nc", "a") as file:
        variable = file.createVariable(
            "temp", raw.dtype, ("time", "lon"), fill_value=attrs.pop("_FillValue", None)
        )
        variable.set_auto_maskandscale(False)
        variable.setncatts(attrs)
        variable[:] = raw


NAN = np.nan


@pytest.mark.parametrize(
    ("raw", "attrs", "expected"),
    [
        (
            np.float32([1, -999, 1e20]),
            {"_FillValue": 1e20, "missing_value": np.float32(-999)},
            [1, NAN, NAN],
        ),
        (np.float32([1, -999, -888]), {"missing_value": np.float32([-999, -888])}, [1, NAN, NAN]),
        (np.float32([1, 1e20, 2]), {"missing_value": 1e20}, [1, NAN, 2]),
        (
            np.float64([1, 1e20, np.float32(1e20)]),
            {"missing_value": np.float32(1e20)},
            [1, NAN, NAN],
        ),
        (np.float32([1, -99.9, 2]), {"missing_value": "-99.9"}, [1, NAN, 2]),
        (np.float32([1, netCDF4.default_fillvals["f4"], 2]), {}, [1, NAN, 2]),
        (np.int16([2, -32767, 4]), {"scale_factor": 0.5}, [1, NAN, 2]),
        (np.float32([10, 11, 0]), {"valid_range": np.float32([0, 10])}, [10, NAN, 0]),
        (
            np.int16([10, 11, -1]),
            {"scale_factor": 2.0, "valid_range": np.int16([0, 10])},
            [20, NAN, NAN],
        ),
        (np.int16([10, 11, 0]), {"scale_factor": 2.0, "valid_max": 20.0}, [20, NAN, 0]),
        (
            np.int8([-1, -2, 1]),
            {"_Unsigned": "true", "_FillValue": -1, "scale_factor": 1.0},
            [NAN, 254, 1],
        ),
    ],
)
def test_what_counts_as_missing(raw, attrs, expected):
    with_raw_variable(raw, **attrs)
    run(gamma=0.5)
    with netCDF4.Dataset("out.nc") as file:  # Which would hide 10.5 behind a copied valid range.
        oracle.assert_close(file["temp"][:].filled(np.nan), np.add(expected, [[0.5], [0]]))
        assert not {"missing_value", "valid_range", "valid_max", "scale_factor"} & set(
            file["temp"].ncattrs()
        )


def test_a_states_valid_range_on_increments_is_not_applied_silently():
    analysis, increments = pair()
    increments.temp.attrs["valid_min"] = 0.0
    save_pair(analysis, increments)
    refused("inc.nc", "valid range", "`valid_range`")
    result = smoothed(increments={"path": "inc.nc", "valid_range": "ignore"})
    oracle.assert_close(result.temp, oracle.state(analysis.temp, increments.temp, 0.7))


@pytest.mark.parametrize(
    "options", [{}, {"chunksizes": (1, 3, 4), "zlib": True}, {"chunksizes": (1, 3, 4)}]
)
def test_a_record_that_was_never_written_is_missing(options):
    analysis, increments = pair(3)
    save_pair(analysis, increments.rename(temp="other"), unlimited_dims=["time"] * (not options))
    with netCDF4.Dataset("inc.nc", "a") as file:
        file.createVariable("temp", "f8", increments.temp.dims, **options)[:2] = (
            increments.temp.values[:2]
        )
    increments.temp[2] = 0
    assert run().variables["temp"].missing_increments == 12
    oracle.assert_close(load("out.nc").temp, oracle.state(analysis.temp, increments.temp, 0.7))


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize(
    ("step", "encoding"),
    [
        ("1h", {}),  # Each file then counts days since its own time.
        ("1h", {"units": "days since 1900-01-01", "dtype": "f4"}),
        ("6h", {"units": "nanoseconds since 1970-01-01", "dtype": "i8"}),
        ("6h", {"units": "seconds since 1900-01-01", "dtype": "f8"}),
    ],
)
def test_times_come_out_exact(output, step, encoding):
    analysis, increments = pair(times=days(6, step=step))
    save(increments, "inc.nc")
    files = save_series(analysis, "an", encoding={"time": encoding})
    result = smoothed(analysis=files, tau=step, output=output)
    np.testing.assert_array_equal(result.time, analysis.time)
    oracle.assert_close(result.temp, oracle.state(analysis.temp, increments.temp, np.exp(-1)))


def test_months_since():
    analysis, increments = pair(times=days(5, "2019-12-01", "MS"))
    save_pair(
        analysis.assign_coords(
            time=("time", np.arange(11, 16), {"units": "months since 2019-01-01"})
        ),
        increments,
    )
    result = smoothed(tau="30d")
    np.testing.assert_array_equal(result.time, analysis.time)
    gains = np.exp(-np.array([31, 31, 29, 31, 1]) / 30)[:, None, None]
    oracle.assert_close(result.temp, oracle.state(analysis.temp, increments.temp, gains))


def test_zarr_2_with_a_fill_value_of_zero_needs_a_choice():
    analysis, increments = pair()
    analysis.temp[:, 0, 0], increments.temp[2] = 0, 0
    for data, name in ((analysis, "an.zarr"), (increments, "inc.zarr")):
        save(data, name, zarr_format=2, encoding={"temp": {"_FillValue": 0.0}})
    refused("an.zarr", "zero_is_missing", analysis="an.zarr", increments="inc.zarr")
    expected = oracle.state(analysis.temp, increments.temp, 0.7)
    for choice in (False, True):
        summary = run(
            analysis={"path": "an.zarr", "zero_is_missing": choice},
            increments="inc.zarr",
            overwrite=True,
        )
        oracle.assert_close(
            load("out.nc").temp, np.where(choice & (analysis.temp == 0), np.nan, expected)
        )
        assert not summary.warnings


@pytest.mark.parametrize("storage", [{}, {"shards": (2, 3, 4)}, packing(-20, 20)])
def test_absent_zarr_chunks_are_counted_unless_they_are_land(storage):
    analysis, increments = pair()
    for data, name in ((analysis, "an.zarr"), (increments, "inc.zarr")):
        data.temp[:, 0] = np.nan
        save(data, name, encoding={"temp": {"chunks": (1, 1, 4)} | storage})
        data.temp[:] = load(name).temp
    sources = {"analysis": "an.zarr", "increments": "inc.zarr", "overwrite": True}
    assert not run(FINE, **sources).warnings

    for data, name, where in ((analysis, "an.zarr", (1, 2)), (increments, "inc.zarr", (4, 1))):
        array = zarr.open_array(f"{name}/temp")
        array[where] = array.fill_value  # zarr then deletes the chunk.
        data.temp[where] = np.nan
    summary = run(FINE, **sources)
    assert summary.variables["temp"].absent_chunks == 2
    assert sum("1 absent chunk" in warning for warning in summary.warnings) == 2
    oracle.assert_close(load("out.nc").temp, oracle.state(analysis.temp, increments.temp, 0.7))


def test_zarr_output_stores_every_chunk_and_an_explicit_fill():
    analysis, increments = pair()
    analysis.temp[:, 0] = np.nan
    save_pair(analysis, increments)
    run(FINE, output="out.zarr")
    array = zarr.open_array("out.zarr/temp")
    assert array.nchunks_initialized == array.nchunks > 1 and np.isnan(array.fill_value)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4"])
@pytest.mark.parametrize("records", [[], ["time"]])
def test_truncated_files(form, records):
    save_pair(*pair(20, (30, 60)), format=form, unlimited_dims=records)
    whole = Path("inc.nc").read_bytes()
    for size in (len(whole) - 4, len(whole) // 2, 60):
        Path("inc.nc").write_bytes(whole[:size])
        refused("inc.nc", "truncated")


def test_the_carry_is_float64():
    ones = field(np.full((3000, 1), 0.1, "f4"))
    save_pair(ones * 0, ones)
    exact = float(np.float32(0.1)) * 0.999 * (1 - 0.999 ** np.arange(3000)[::-1]) / 0.001
    oracle.assert_close(smoothed(gamma=0.999).temp[:, 0], exact)


def test_runs_side_by_side_in_threads():
    analysis, increments = pair(8)
    sources = {
        "analysis": save_series(analysis, "an"),
        "increments": save_series(increments, "inc"),
    }
    outputs = [f"{number}{output}" for number in range(2) for output in OUTPUTS]
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda output: run(FINE, **sources, output=output, workers=2), outputs))
    for output in outputs:
        oracle.assert_close(load(output).temp, oracle.state(analysis.temp, increments.temp, 0.7))


def test_nothing_stays_open_and_a_replaced_input_is_read_afresh():
    for seed in range(2):
        analysis, increments = pair(seed=seed)
        save_pair(analysis, increments)
        before = len(os.listdir("/dev/fd"))
        run(overwrite=True)
        assert len(os.listdir("/dev/fd")) <= before
        with netCDF4.Dataset("out.nc", "a") as file:
            oracle.assert_close(file["temp"][:], oracle.state(analysis.temp, increments.temp, 0.7))


@pytest.mark.parametrize("order", ["h5py, netCDF4", "netCDF4, h5py"])
def test_both_hdf5_libraries_in_either_order(order):
    analysis, increments = pair()
    save_pair(analysis, increments)
    script = (
        f"import {order}, resmooth as r; r.run(r.Job(analysis='an.nc', increments='inc.nc', "
        "gamma=0.7, output='out.nc'))"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
    oracle.assert_close(load("out.nc").temp, oracle.state(analysis.temp, increments.temp, 0.7))


@pytest.mark.slow
def test_more_files_than_descriptors():
    analysis, increments = pair(80, (2,))
    sources = [
        "--analysis",
        save_series(analysis, "an"),
        "--increments",
        save_series(increments, "inc"),
    ]
    for output in ("out.nc", "out"):
        done = command(
            "smooth", *sources, "--gamma", 0.7, "--output", output,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64)),
        )  # fmt: skip
        assert done.returncode == 0, done.stderr
        oracle.assert_close(load(output).temp, oracle.state(analysis.temp, increments.temp, 0.7))
