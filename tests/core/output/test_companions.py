"""What goes into an output beside the smoothed fields, and under which names."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import resmooth
from helpers import oracle
from helpers.archives import (
    FINE,
    OUTPUTS,
    in_process,
    load,
    pair,
    refused,
    run,
    save,
    save_pair,
    save_series,
    smoothed,
)

RNG = np.random.default_rng(0)


def on_sigma_levels():
    analysis, increments = pair(shape=(2, 3, 4))
    analysis.depth.attrs["formula_terms"] = "sigma: depth ps: ps ptop: ptop"
    analysis.temp.attrs["cell_measures"] = "area: area"
    analysis["ps"] = ("time", "lat", "lon"), RNG.uniform(9e4, 1e5, (6, 3, 4))
    analysis["ptop"] = "time", np.arange(6.0)
    analysis["area"] = ("lat", "lon"), RNG.uniform(1, 2, (3, 4))
    save(increments, "inc.nc")
    return analysis


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("records", [0, 1, [2, 4]])
def test_each_cycle_has_its_own_formula_terms(output, records):
    analysis = on_sigma_levels()
    if records:
        save_series(analysis, "an", records)
    for t in range(0 if records else 6):
        save(analysis.isel(time=t), f"an/{t}.nc")
    run(analysis="an", output=output, sizes=FINE)
    for result in map(load, Path(output).iterdir() if output == "out" else [output]):
        for name in ("ps", "ptop", "area"):
            xr.testing.assert_equal(result[name], analysis.sel(time=result.time)[name])
        assert "ps: ps" in result.depth.formula_terms and result.temp.cell_measures == "area: area"


def test_a_projection_that_changes_needs_a_folder():
    analysis, increments = pair(2)
    analysis.temp.attrs["grid_mapping"] = "crs"
    for t in range(2):
        crs = (), 0, {"grid_mapping_name": "mercator", "standard_parallel": 10.0 * t}
        save(analysis.isel(time=[t]).assign(crs=crs), f"an/{t}.nc")
    save(increments, "inc.nc")
    refused("'crs'", "folder", analysis="an")
    run(analysis="an", output="out")
    assert [load(f"out/{t}.nc").crs.standard_parallel for t in range(2)] == [0, 10]


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("is_ugrid", [True, False])
def test_a_mesh_comes_with_its_fields(output, is_ugrid):
    analysis, increments = (one.rename(lon="nele").drop_vars("nele") for one in pair(shape=(2,)))
    analysis["nv"] = ("nele", "three"), np.array([[0, 1, 2], [1, 2, 3]], "i4")
    for name, units in (("lon", "degrees_east"), ("lat", "degrees_north")):
        analysis[name] = "node", np.arange(4.0), {"units": units}
    if is_ugrid:
        links = {"node_coordinates": "lon lat", "face_node_connectivity": "nv"}
        analysis["topology"] = (), 0, {"cf_role": "mesh_topology"} | links
        analysis.temp.attrs |= {"mesh": "topology", "location": "face"}
    save_pair(analysis, increments)
    written = smoothed(output=output, write_increment=True)
    for result in (written, resmooth.smooth(analysis, increments, gamma=0.7, write_increment=True)):
        xr.testing.assert_equal(
            result.drop_vars(["temp", "temp_smoother_increment"]), analysis.drop_vars("temp")
        )
        assert result.temp_smoother_increment.attrs.get("mesh") == analysis.temp.attrs.get("mesh")


@pytest.mark.parametrize("output", OUTPUTS)
def test_copies_let_the_output_stand_in_for_the_archive(output):
    analysis, increments = pair()
    analysis["rain"] = ("lat", "time"), RNG.uniform(0, 9, (3, 6)).round(1), {"units": "mm"}
    analysis["kind"] = (
        analysis.temp.dims,
        RNG.integers(-128, 127, (6, 3, 4), "i1"),
        {"flag_masks": 1},
    )
    analysis["bed"] = ("lat", "lon"), RNG.uniform(size=(3, 4))
    analysis.rain[0, 0] = np.nan
    for start, scale in ((0, 0.1), (3, 0.05)):
        part = analysis.isel(
            time=slice(start, start + 3), lat=slice(None, None, -1 if start else 1)
        )
        packing = {"dtype": "i2", "scale_factor": scale, "_FillValue": -1}
        save(part.drop_vars(["bed"] * bool(start)), f"an/{start}.nc", encoding={"rain": packing})
    save(increments, "inc.nc")
    assert set(smoothed(analysis="an", output=output)) == {"temp"}
    summary = run(analysis="an", output=output, copy_unsmoothed=True, overwrite=True, sizes=FINE)
    assert summary.left_out["rain"].endswith("; copied")
    for result in (
        load(output),
        resmooth.smooth(analysis, increments, gamma=0.7, copy_unsmoothed=True),
    ):
        oracle.assert_close(result.temp, oracle.state(analysis.temp, increments.temp, 0.7))
        assert "resmooth_status" not in result.temp.attrs and result.kind.dtype == "i1"
        for name in ("rain", "kind", "bed"):
            oracle.assert_close(result[name], analysis[name])
            assert result[name].resmooth_status.startswith("not smoothed")


@pytest.mark.parametrize("output", OUTPUTS)
def test_attribute_names_that_netcdf4_forbids(output):
    analysis, increments = pair()
    odd = dict.fromkeys(["NAME", "CLASS", "DIMENSION_LIST", " a", "b ", "c/d", "e\nf", "-g"], "x")
    for owner in (analysis, analysis.temp, analysis.lat):
        owner.attrs |= odd
    save(analysis, "an.zarr"), save(increments, "inc.nc")
    result = smoothed(analysis="an.zarr", output=output)
    oracle.assert_close(result.temp, oracle.state(analysis.temp, increments.temp, 0.7))
    assert list(result.temp.attrs.values()).count("x") == len(odd)


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("name", [b"temp", b"lat"])
def test_a_name_that_is_a_path(output, name):
    save_pair(*pair(), format="NETCDF3_CLASSIC")
    for path in (Path("an.nc"), Path("inc.nc")):
        path.write_bytes(path.read_bytes().replace(name, b"../x"[: len(name)]))
    refused("cannot be a name", output=output)


def test_control_characters_never_reach_the_terminal():
    analysis, increments = pair()
    analysis.temp.attrs["units"], increments.temp.attrs["units"] = "\x1b[2J\x9b", ""
    save(analysis, "a\x1b]0;\x07.nc"), save(increments, "inc.nc")
    job = ["--analysis", "a*.nc", "--gamma", "0.5", "--increments"]
    for words in (["inspect", *job, "inc.nc"], ["smooth", *job, "\x1b\n", "--output", "o"]):
        text = in_process(*words).output
        assert "\\x1b" in text and text.replace("\n", "").isprintable()
