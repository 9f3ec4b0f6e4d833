"""Points, profiles, ragged arrays and fields in NetCDF and Zarr."""

import gzip
from pathlib import Path

import fsspec
import h5py
import netCDF4
import numpy as np
import pytest

from helpers.archives import (
    pair,
    save,
    save_pair,
)
from helpers.observation_files import archive, read, refusal, write
from resmooth.observations.readers import netcdf_table

TIME = {"units": "days since 2020-01-01"}
POINT = {
    "time": ("n", [1.0], TIME),
    "lat": ("n", [-10.0]),
    "lon": ("n", [100.0]),
    "depth": ("n", [10.0]),
}


def letters(*rows):
    return np.array([list(row) for row in rows], "S1")


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_argo_by_data_mode(form):
    archive("so", units="psu", levels=("pressure", [10, 20, 30], {"units": "dbar"}))
    both, ones = ("N_PROF", "N_LEVELS"), np.ones((4, 2))
    write(
        {
            "JULD": ("N_PROF", [0.0, 1, 2, 3], TIME),
            "LATITUDE": ("N_PROF", [-10.0] * 4),
            "LONGITUDE": ("N_PROF", [100.0] * 4),
            "DATA_MODE": ("N_PROF", letters("RADD")[0]),
            "POSITION_QC": ("N_PROF", letters("1814")[0]),
            "PRES": (both, ones * [10, 20], {"units": "decibar"}),
            "PRES_ADJUSTED": (both, ones * [15, 25], {"units": "decibar"}),
            "PRES_ADJUSTED_QC": (both, letters("  ", "14", "11", "11")),
            "PSAL": (both, ones * 34, {"standard_name": "sea_water_salinity"}),
            "PSAL_QC": (both, letters("13", "11", "41", "11")),
            "PSAL_ADJUSTED": (
                both,
                [[np.nan] * 2, [35, 35], [36, np.nan], [37, 37]],
                {"standard_name": "sea_water_salinity"},
            ),
            "PSAL_ADJUSTED_QC": (both, letters("  ", "11", "24", "11")),
        },
        format=form,
    )
    found = read("obs.nc")
    assert found.values.tolist() == [34, 35, 36] and found.fractions[:, 0].tolist() == [0, 0.5, 0.5]
    assert found.dropped == {"flagged as bad": 2, "flagged for a bad time or position": 3}


def test_copernicus_positions_have_their_own_dimensions():
    archive("thetao")
    both = ("TIME", "DEPTH")
    flags = {"flag_values": [0, 1, 4], "flag_meanings": "no_qc_performed good_data bad_data"}
    write(
        {
            "TIME": ("TIME", [0.0, 1], TIME),
            "LATITUDE": ("LATITUDE", [-10, -7.5]),
            "LONGITUDE": ("LONGITUDE", [100, 105.0]),
            "POSITION_QC": ("POSITION", np.int8([1, 1])),
            "DEPH": (both, [[-2.0, 10], [10, 20]], {"units": "m", "positive": "down"}),
            "TEMP": (both, [[1.0, 2], [3, 4]]),
            "TEMP_QC": (both, np.int8([[1, 0], [4, 1]]), flags),
        }
    )
    found = read("obs.nc#TEMP")
    assert found.values.tolist() == [2, 4] and found.fractions.tolist() == [[0, 0, 0], [1, 1, 2]]


@pytest.mark.parametrize(
    "flags",
    [
        {"flag_values": [0, 1, 2], "flag_meanings": "good_quality sensor_off outside_valid_range"},
        {"flag_masks": [1, 2, 4], "flag_meanings": "spike_found range_test_failed daytime"},
    ],
)
def test_flags_mean_what_the_file_says(flags):
    archive()
    three = {name: ("n", values * 3, *rest) for name, (_, values, *rest) in POINT.items()}
    write(
        three
        | {
            "temp": ("n", [5.0, 6, 7], {"ancillary_variables": "status"}),
            "status": ("n", [0, 1, 2], flags),
        }
    )
    assert read("obs.nc").values.tolist() == [5]


RAGGED = {
    "contiguous": {"size": ("cast", [2, 0, 3], {"sample_dimension": "n"})},
    "indexed": {"parent": ("n", [0, 0, 2, 2, 2], {"instance_dimension": "cast"})},
    "both": {
        "size": ("cast", [2, 0, 3], {"sample_dimension": "n"}),
        "parent": ("cast", [1, 1, 0], {"instance_dimension": "station"}),
        "lat": ("station", [-5.0, -10]),
    },
    "own samples": {
        "size": ("cast", [2, 0, 3], {"sample_dimension": "n"}),
        "z_size": ("cast", [2, 1, 3], {"sample_dimension": "z_obs"}),
        "depth": ("z_obs", [10.0, 20, 99, 10, 20, 1000]),
    },
}


@pytest.mark.parametrize("form", RAGGED)
def test_ragged_arrays(form, monkeypatch):
    monkeypatch.setattr(netcdf_table, "BATCH_ROWS", 3)
    archive()
    write(
        {
            "time": ("cast", [0.0, 1, 2], TIME),
            "lat": ("cast", [-10, -7.5, -5]),
            "lon": ((), 100.0),
            "depth": ("n", [10.0, 20, 10, 20, 1000]),
            "temp": ("n", np.arange(5.0)),
        }
        | RAGGED[form]
    )
    found = read("obs.nc")
    assert found.steps.tolist() == [0, 0, 2, 2, 2] and found.parts == 2
    assert found.fractions[:, :2].tolist() == [[0, 0], [1, 0], [0, 2], [1, 2], [2, 2]]


@pytest.mark.parametrize(
    "path", ["obs.nc", "obs.zarr", "obs.nc.gz", "memory://observations/obs.nc"]
)
def test_a_field_on_the_grid(path, monkeypatch):
    monkeypatch.setattr(netcdf_table, "BATCH_ROWS", 30)
    analysis, increments = pair(4, (2, 3, 4))
    save_pair(analysis, increments)
    seen = analysis.where(analysis.temp > 15).rename(temp="observation")
    sizes = {"chunks" if "zarr" in path else "chunksizes": (3, 1, 2, 3)}
    save(seen, "obs.zarr" if "zarr" in path else "obs.nc", encoding={"observation": sizes})
    if path.endswith(".gz"):
        Path(path).write_bytes(gzip.compress(Path("obs.nc").read_bytes()))
    elif "://" in path:
        fsspec.filesystem("memory").pipe_file(path, Path("obs.nc").read_bytes())
    found = read(path, "assimilated")
    assert (
        np.c_[found.steps, found.fractions].tolist()
        == np.argwhere(analysis.temp.values > 15).tolist()
    )
    assert found.values.tolist() == analysis.temp.values[analysis.temp.values > 15].tolist()


def test_the_analysis_is_not_its_own_observation():
    analysis, increments = pair(4, (5,))
    save_pair(
        analysis.assign(observation=analysis.temp + 1).drop_vars("lon"), increments.drop_vars("lon")
    )
    found = read("an.nc", "assimilated", {"analysis": "an.nc#temp"})
    assert found.values.tolist() == (analysis.temp.values + 1).ravel().tolist()


def test_a_variable_that_stops_short_of_its_unlimited_dimension():
    archive()
    with netCDF4.Dataset("obs.nc", "w") as file:
        file.createDimension("n", None)
        for name, (_, values, *attrs) in POINT.items():
            file.createVariable(name, "f8", "n").setncatts(dict(*attrs))
            file[name][:] = values * (2 if name == "lat" else 3)
        file.createVariable("temp", "f4", "n")[:] = [1, 2, 3]
    assert read("obs.nc").dropped == {"missing position": 1}


def test_damaged_files_and_links_to_others():
    archive()
    whole = Path(write(POINT | {"temp": ("n", [1.0])})).read_bytes()
    Path("cut.nc").write_bytes(whole[: len(whole) // 2])
    assert refusal("cut.nc").startswith("cut.nc: the file is truncated")
    with h5py.File("obs.nc", "a") as file:
        file["salt"] = h5py.ExternalLink("an.nc", "temp")
    assert "another file" in refusal("obs.nc")
    write(POINT | {"temp": ("m", [1.0, 2]), "lat": ("k", [1.0, 2, 3])})
    assert "does not lie along" in refusal("obs.nc")
