"""What is peculiar to groups, zips, references and Icechunk."""

import json
import os
import shutil
import zipfile
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import zarr

from helpers import containers, oracle
from helpers.archives import field, load, pair, refused, run, save, smoothed

ANALYSIS, INCREMENTS = pair(4)
A, I = ANALYSIS.temp.values, INCREMENTS.temp.values  # noqa: E741
EXPECTED = oracle.state(A, I, 0.7)


@pytest.mark.parametrize("width", [3, 4])
def test_plain_hdf5_with_both_fields_in_each_file(width):
    for t in range(4):
        with h5py.File(f"{'dcba'[t]}.h5", "w") as file:
            file["time"] = [10800.0 * t]
            file["time"].attrs["units"] = "seconds since 2000-01-01"
            file["cell_lat"], file["cell_lon"] = np.mgrid[1:4, 5 : 5 + width].astype(float)
            file["Analysis/wet"] = A[t, :, :width]
            file["Forecast/wet"] = (A - I)[t, :, :width]
    result = smoothed(analysis="*.h5#Analysis/wet", forecast="*.h5#/Forecast/wet")
    oracle.assert_close(result.wet, EXPECTED[..., :width])
    assert result.wet.cell_lon[0, 0] == 5 and result.time.dt.hour.values.tolist() == [0, 3, 6, 9]
    refused(
        "the analysis itself",
        analysis="*.h5#Analysis/wet",
        forecast="*.h5#Analysis/wet",
        overwrite=True,
    )
    refused("groups Analysis, Forecast", analysis="*.h5#wet", forecast="*.h5", overwrite=True)


def tree():
    with netCDF4.Dataset(save(ANALYSIS, "an.nc"), "a") as file:
        file["temp"][:] = 0
        for name, factor in (("sea", 1), ("ice", 2)):
            group = file.createGroup(name)
            group.realm = name
            own = group.createVariable("temp", "f8", ANALYSIS.temp.dims, zlib=True)
            own[:], own.coordinates = factor * A, "../grid/area"
        file.createGroup("grid").createVariable("area", "f8", ("lat", "lon"))[:] = 7
    save(INCREMENTS, "inc.nc")


def test_names_are_flat_and_descriptions_come_from_other_groups():
    tree()
    result = smoothed(analysis="an.nc#sea/")
    oracle.assert_close(result.temp, EXPECTED)
    assert result.realm == "sea" and (result.temp.area == 7).all() and result.lat[0] == -10
    both = smoothed(analysis="an.nc#sea/temp,ice/temp", increments="inc.nc#temp,temp")
    oracle.assert_close(both.sea_temp, EXPECTED)
    oracle.assert_close(both.ice_temp, EXPECTED + A)


def test_nothing_stands_in_for_what_a_group_lacks():
    tree()
    refused("no variable 'temp'", analysis="an.nc#grid/temp")
    refused("no group 'see'", "sea, ice, grid", analysis="an.nc#see/temp")
    refused("whole groups and variables", analysis="an.nc#sea/,ice/temp")


def test_a_groups_own_axes_replace_those_above():
    later = field(A, ANALYSIS.time + np.timedelta64(9, "D"))
    save(later.assign_coords(valid_time=later.time), "an.nc")
    ANALYSIS.to_netcdf("an.nc", mode="a", group="now")
    later.to_netcdf("an.nc", mode="a", group="later")
    save(INCREMENTS, "inc.nc")
    refused(
        "different grids or times",
        analysis="an.nc#now/temp,later/temp",
        increments="inc.nc#temp,temp",
    )
    result = smoothed(analysis="an.nc#now/temp")
    oracle.assert_close(result.temp, EXPECTED)
    assert (result.time == ANALYSIS.time).all() and "valid_time" not in result


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_two_sharded_stores_in_one_zip(method):
    layout = {"temp": {"chunks": (1, 3, 2), "shards": (2, 3, 4)}}
    save(ANALYSIS, "an.zarr", encoding=layout)
    save(field(A - I), "fc.zarr", encoding=layout)
    with zipfile.ZipFile("run.zip", "w", method) as file:
        for path in Path().glob("*.zarr/**/*"):
            file.write(path)
    refused("an.zarr/, fc.zarr/", "zip://an.zarr/::run.zip", analysis="run.zip", forecast="fc.zarr")
    result = smoothed(analysis="zip://an.zarr::run.zip", forecast="zip://fc.zarr::run.zip")
    oracle.assert_close(result.temp, EXPECTED)


def test_a_zip_of_netcdf_is_refused():
    with zipfile.ZipFile("download.zip", "w") as file:
        file.write(save(INCREMENTS, "inc.nc"))
    refused("Unzip it", analysis="download.zip")


def references(change=lambda document: None):
    document = containers.references_to(save(ANALYSIS, "values.nc"))
    change(document)
    Path("an.json").write_text(json.dumps(document))
    save(INCREMENTS, "inc.nc")
    return "an.json"


def test_templates_and_version_0():
    def templated(document):
        document["templates"] = {"u": "values"}
        document["refs"]["temp/0.0.0"][0] = "{{u}}.nc"

    oracle.assert_close(smoothed(analysis=references(templated)).temp, EXPECTED)
    bare = references(
        lambda document: (document.pop("version"), document.update(document.pop("refs")))
    )
    oracle.assert_close(smoothed(analysis=bare).temp, EXPECTED)


def test_references_to_classic_netcdf_keep_its_valid_range():
    from kerchunk.netCDF3 import NetCDF3ToZarr

    data = ANALYSIS.copy(deep=True)
    data.temp.attrs["valid_range"] = np.array([-1000, 1000], "i2")
    data.temp.encoding = {
        "dtype": "i2",
        "scale_factor": 0.001,
        "add_offset": 15,
        "_FillValue": -9999,
    }
    save(data, "an.nc", format="NETCDF3_64BIT", unlimited_dims=["time"])
    Path("an.json").write_text(json.dumps(NetCDF3ToZarr("an.nc", inline_threshold=0).translate()))
    save(INCREMENTS, "inc.nc")
    expected = np.where(np.abs(A - 15) > 1, np.nan, EXPECTED)
    oracle.assert_close(smoothed(analysis="an.json").temp[-1], expected[-1], 1e-4)
    oracle.assert_close(load("out.nc").temp, smoothed().temp, 1e-6)


def test_references_that_cannot_be_followed():
    refused("`gen`", analysis=references(lambda document: document.update(gen=[{}])))
    pickled = {"temp/.zarray": lambda old: json.loads(old) | {"filters": [{"id": "pickle"}]}}
    refused(
        "pickled",
        analysis=references(
            lambda d: d["refs"].update({k: f(d["refs"][k]) for k, f in pickled.items()})
        ),
    )
    Path("elsewhere").mkdir()
    for name in (references(), "values.nc"):
        shutil.copy(name, "elsewhere")
    refused("another in the working folder", analysis="elsewhere/an.json")
    os.remove("values.nc")
    refused("an.json", "values.nc, which is not there", analysis="an.json")


def test_icechunk_is_read_at_the_tip_of_main_and_absent_chunks_are_counted():
    import icechunk

    data = ANALYSIS.copy(deep=True)
    data.temp.encoding["chunks"] = (1, 3, 4)
    path = containers.icechunk(data, "an")
    session = icechunk.Repository.open(icechunk.local_filesystem_storage(path)).writable_session(
        "main"
    )
    array = zarr.open_array(session.store, path="temp")
    array[0], array[1] = A[0] + 1, np.nan
    session.commit("a correction")
    save(INCREMENTS, "inc.nc")
    summary = run(analysis=path)
    oracle.assert_close(load("out.nc").temp, EXPECTED + np.reshape([1, np.nan, 0, 0], (4, 1, 1)))
    assert "chunk" in " ".join(summary.warnings)


def test_a_folder_gives_other_containers_only_if_it_has_no_netcdf():
    save(INCREMENTS, "inc.nc")
    save(ANALYSIS, "an/state.h5")
    oracle.assert_close(smoothed(analysis="an").temp, EXPECTED)
    save(ANALYSIS + 1, "an/converted/state.nc")
    oracle.assert_close(smoothed(analysis="an").temp, EXPECTED + 1)


@pytest.mark.parametrize("key", ["scale_factor", "add_offset", "_FillValue"])
def test_combined_references_must_decode_as_each_of_their_files_does(key):
    analysis, increments = pair(3)
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 10.0, "_FillValue": -999}
    save(increments, "inc.nc")

    def combine(middle):
        whole = containers.references_to(
            save(analysis, "whole.nc", encoding={"temp": packing | {"chunksizes": (1, 3, 4)}})
        )
        for t, own in enumerate((packing, middle, packing)):
            part = save(analysis.isel(time=[t]), f"part{t}.nc", encoding={"temp": own})
            whole["refs"][f"temp/{t}.0.0"] = containers.references_to(part)["refs"]["temp/0.0.0"]
        Path("an.json").write_text(json.dumps(whole))

    combine(packing | {key: 2 * packing[key]})
    refused("an.json", key, "part1.nc", analysis="an.json")
    combine(packing)
    wanted = oracle.state(analysis.temp.round(2), increments.temp, 0.7)
    oracle.assert_close(smoothed(analysis="an.json").temp, wanted, 1e-6)
