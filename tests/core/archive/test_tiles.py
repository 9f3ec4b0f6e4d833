"""One file for each tile of the domain."""

import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from helpers import oracle
from helpers.archives import FINE, load, pair, refused, run, save, save_pair, smoothed
from helpers.containers import nemo_tiles

ANALYSIS, INCREMENTS = pair(3, (2, 5, 7))
EXPECTED = oracle.state(ANALYSIS.temp, INCREMENTS.temp, 0.7)
CUTS = ((0, 3), (0, 2))
WET = np.ones((5, 7), "i1")
WET[:2, 3:] = WET[4, 0] = 0  # All of the second tile, and one point more.


def cycles(data, name, **options):
    for t in range(3):
        nemo_tiles(data.isel(time=[t]), f"{name}/{t}/state", CUTS, **options)
    return name


def test_halos_are_not_read_and_are_written_with_their_neighbours_values():
    sources = {
        "analysis": cycles(ANALYSIS, "an", halo=1),
        "increments": nemo_tiles(INCREMENTS, "inc", ((0, 2, 5), (0,))),
    }
    result = load(run(FINE, **sources).output)
    oracle.assert_close(result.temp, EXPECTED)
    assert not [key for key in result.attrs if key.startswith("DOMAIN")]
    run(**sources, output="out")
    tile = load("out/1/state_0003.nc")
    oracle.assert_close(tile.temp, EXPECTED[[1], :, 1:, 2:])
    assert tile.DOMAIN_position_first.tolist() == [3, 2] and "resmooth_job" in tile.attrs
    assert run(**sources, output="out", resume=True).notes[-1] == "the output was already complete"
    os.remove("out/2/state_0001.nc")
    assert "lost 2/state_0001.nc" in run(**sources, output="out", resume=True).notes[-1]


def test_a_tiled_mask_is_joined_and_land_only_tiles_may_be_absent():
    save_pair(ANALYSIS, INCREMENTS)
    mask = xr.Dataset({"tmask": (("t", "y", "x"), WET[None])})
    tiles = nemo_tiles(mask, "mesh_mask", CUTS, without=[1], dims=("x", "y"))
    summary = run(mask=f"{tiles}#tmask")
    oracle.assert_close(load("out.nc").temp, np.where(WET, EXPECTED, np.nan))
    assert not summary.warnings
    result = smoothed(analysis=cycles(ANALYSIS, "an", without=[1]))
    oracle.assert_close(result.temp[..., :4, :], np.where(WET, EXPECTED, np.nan)[..., :4, :])


def test_a_lost_tile_is_not_taken_for_land_unseen():
    save_pair(ANALYSIS, INCREMENTS)
    short = {"without": [1], "count": 4}
    increments = nemo_tiles(INCREMENTS, "inc", CUTS, **short)
    refused("only 3 of its domain's tiles", increments=increments)
    cycles(ANALYSIS, "an")
    os.remove("an/1/state_0002.nc")
    refused("an/1/", "only 3 of its domain's tiles", analysis="an")
    summary = run(analysis=cycles(ANALYSIS, "all", **short), increments=increments)
    assert "taken for land" in summary.warnings[0]


def test_one_tile_alone_and_stale_attributes_are_read_as_they_are():
    nemo_tiles(INCREMENTS, "inc", CUTS)
    result = smoothed(analysis=cycles(ANALYSIS, "an") + "/*/*3.nc", increments="inc_0003.nc")
    oracle.assert_close(result.temp, EXPECTED[..., 2:, 3:])
    for t in range(3):
        stale = load(f"an/0/state_{t:04}.nc").attrs
        save(ANALYSIS.isel(time=[t]).assign_attrs(stale), f"rebuilt/{t}.nc")
    result = smoothed(analysis="rebuilt", increments="inc_*.nc")
    oracle.assert_close(result.temp, EXPECTED)


@pytest.mark.parametrize(
    ("change", "phrase"),
    [
        (lambda d: d.assign_coords(time=d.time + np.timedelta64(1, "h")), "times"),
        (lambda d: d.assign_coords(depth=d.depth + 1), "values of 'depth'"),
        (lambda d: d.assign(temp=d.temp.assign_attrs(units="K")), "units"),
        (lambda d: d.assign_attrs(DOMAIN_number_total=2), "different decompositions"),
    ],
)
def test_tiles_that_do_not_belong_together(change, phrase):
    save(INCREMENTS, "inc.nc")
    tiles = nemo_tiles(ANALYSIS, "an", CUTS)
    save(change(load("an_0002.nc")).drop_encoding(), "an_0002.nc")
    refused("an_0002.nc", "cannot be joined", phrase, analysis=tiles)


def test_each_tile_has_its_own_packing():
    save(INCREMENTS, "inc.nc")
    tiles = nemo_tiles(ANALYSIS, "an", CUTS)
    for n, path in enumerate(sorted(Path().glob(tiles))):
        packing = {"scale_factor": 1e-7 * (n + 1), "add_offset": 10.0 + n, "_FillValue": -n - 1}
        save(load(path), path, encoding={"temp": packing | {"dtype": "i4"}})
    oracle.assert_close(smoothed(analysis=tiles).temp, EXPECTED, 1e-7)


def fms(data, x, number):
    tile = data.isel(lon=x)
    ends = [1, 7, x.start + 1, x.stop]
    tile = tile.assign_coords(lon=tile.lon.assign_attrs(domain_decomposition=ends))
    return tile.assign_attrs(NumFilesInSet=2), f"ocean.nc.{number:04}"


def wrf(data, x, number):
    attrs = {"PATCH_START_UNSTAG": x.start + 1, "PATCH_END_UNSTAG": x.stop, "GRID_DIMENSION": 8}
    tile = data.isel(lon=x).drop_vars("lon").rename(lon="west_east")
    return tile.assign_attrs(
        {f"WEST-EAST_{k}": n for k, n in attrs.items()}
    ), f"wrfout_d01_{number:04}"


def mitgcm(data, x, number):
    return data.isel(lon=x).assign_attrs(tile_number=number), f"state.0000.t{number + 1:03}.nc"


def overlapping(data, x, number):
    tile = data.isel(lon=slice(max(x.start - 1, 0), x.stop + 1)).copy(deep=True)
    tile.temp[..., number - 1] = 77
    return tile, f"patch{number}/state.nc"


@pytest.mark.parametrize("cut", [fms, wrf, mitgcm, overlapping])
def test_other_models_tiles(cut):
    save(INCREMENTS, "inc.nc")
    for number, x in enumerate([slice(0, 3), slice(3, 7)]):
        tile, name = cut(ANALYSIS, x, number)
        save(tile, f"an/{name}")
    summary = run(analysis="an")
    oracle.assert_close(load("out.nc").temp, EXPECTED)
    assert not summary.warnings
    run(analysis="an", output="out")
    oracle.assert_close(load(f"out/{name}").temp[..., -4:], EXPECTED[..., 3:])


def test_a_date_is_no_tiles_number():
    save(INCREMENTS, "inc.nc")
    for t in range(3):
        save(ANALYSIS.isel(time=t, drop=True), f"an/tile_2020010{t + 1}.nc")
    oracle.assert_close(smoothed(analysis="an").temp, EXPECTED)


def test_roms_partitions_are_refused():
    save(INCREMENTS, "inc.nc")
    for n in range(2):
        save(ANALYSIS.assign_attrs(partition=[n, 2, 1 + 7 * n, 1]), f"an/his.{n}.nc")
    refused("ncjoin", analysis="an")


@pytest.mark.parametrize("subdomains", [False, True])
def test_the_faces_of_a_cubed_sphere(subdomains):
    analysis, increments = np.random.default_rng(0).standard_normal((2, 3, 6, 4, 4))
    analysis += 20
    for name, values in (("an", analysis), ("inc", increments)):
        for t, face in np.ndindex(3, 6):
            path = f"{name}/20200101.{6 * t:02}0000.sfc_data.tile{face + 1}.nc"
            coords = {"Time": [1.0], "yaxis_1": np.arange(1.0, 5), "xaxis_1": np.arange(1.0, 5)}
            data = xr.Dataset({"snow": (tuple(coords), values[[t], face])}, coords)
            for n in range(2) if subdomains and name == "an" else ():
                part = data.isel(yaxis_1=slice(2 * n, 2 * n + 2))
                part.yaxis_1.attrs = {"domain_decomposition": [1, 4, 2 * n + 1, 2 * n + 2]}
                save(part, f"{path}.{n:04}")
            if not subdomains or name == "inc":
                save(data, path)
    sources, expected = (
        {"analysis": "an", "increments": "inc"},
        oracle.state(analysis, increments, 0.7),
    )
    result = smoothed(**sources)
    oracle.assert_close(result.snow, expected)
    assert result.snow.tile.values.tolist() == [1, 2, 3, 4, 5, 6]
    run(**sources, output="out")
    assert sorted(os.listdir("out")) == sorted(os.listdir("an"))
    one = load("out/20200101.060000.sfc_data.tile4.nc" + ".0001" * subdomains)
    oracle.assert_close(one.snow, expected[[1], 3, 2 * subdomains :])

    sources["output"] = "no.nc"
    refused("not the analysis's 1, 2, 3, 4, 5, 6", **sources, mask="inc/*.000000.*tile2.nc#snow")
    os.remove("inc/20200101.060000.sfc_data.tile5.nc")
    refused("other cycles have tile 5", **sources)
