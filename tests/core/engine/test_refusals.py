"""Bad values, damaged files, unsafe outputs and limits."""

import json
import os
import shutil
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import zarr

from helpers import oracle
from helpers.archives import (
    FINE,
    OUTPUTS,
    field,
    job,
    load,
    pair,
    refused,
    run,
    save,
    save_pair,
    save_series,
    series_file,
    smoothed,
)
from resmooth import InputError, limits
from resmooth.engine.run import execute


@pytest.mark.parametrize("value", [np.inf, -np.inf, 1e20, -1e34, 1e15, -999, -9999, 1e10, 3.3e8])
@pytest.mark.parametrize("output", OUTPUTS[1:])
def test_values_that_are_not_data(value, output):
    analysis, increments = pair(dtype="f4")
    increments.temp[2, 1, 3] = value
    save(analysis, "an.nc")
    files = save_series(increments, "inc")
    refused(
        series_file("inc", 2),
        "'temp'",
        "2020-01-03",
        "`missing`",
        increments=files,
        output=output,
        sizes=FINE,
    )
    result = smoothed(increments={"path": files, "missing": value}, output=output)
    oracle.assert_close(
        result.temp,
        oracle.state(analysis.temp, increments.temp.where(abs(increments.temp) < 9), 0.7),
    )


def test_an_undeclared_fill_in_the_analysis_and_real_huge_values():
    analysis, increments = pair()
    save_pair(analysis.where(analysis.lat > -10, 1e20), increments)
    refused("an.nc", "1e+20", "lat 0", "--mask")
    save_pair(1e18 * analysis, 1e18 * increments)
    refused("--allow-extremes")
    oracle.assert_close(
        smoothed(allow_extremes=True).temp / 1e18, oracle.state(analysis.temp, increments.temp, 0.7)
    )


@pytest.mark.parametrize(("rate", "onset"), [(1.6, 30), (10, 30), (1.25, 10)])
def test_a_diverging_filter(rate, onset):
    analysis, increments = pair(60)
    increments.temp[onset:] *= rate ** np.arange(60 - onset)[:, None, None]
    save_pair(analysis + 3 * increments, increments)
    message = refused("an.nc", "diverges", "'temp'", sizes=FINE)
    cycles = run(end=message.split("--end ")[1].split(";")[0]).cycles
    assert onset <= cycles <= onset + 10


@pytest.mark.parametrize(
    "history", ["quiet start", "idle cycles", "growing network", "spin-up", "season"]
)
def test_what_is_no_divergence(history):
    analysis, increments = pair(80, (5, 5))
    a, i, t = analysis.temp.values, increments.temp.values, np.arange(80)[:, None, None]
    if history == "quiet start":
        i[:50] *= 1e-7
    elif history == "idle cycles":
        i[t.ravel() % 9 > 0] = 0
    elif history == "growing network":
        i *= (np.arange(25).reshape(5, 5) <= t / 3) * 10 ** (t / 20 - 4)
    elif history == "spin-up":
        a, i = (values * (1 - np.exp(-t / 20)) for values in (a, i))
    else:  # Sea ice that is all but absent for most of the period.
        a, i = (values * np.where(t > 55, 1, 1e-9) for values in (a, i))
    save_pair(field(a), field(i))
    assert not run().warnings
    oracle.assert_close(load("out.nc").temp, oracle.state(a, i, 0.7))


def test_a_corrupt_netcdf_chunk():
    save_pair(*pair(shape=(50, 40)), encoding={"temp": {"zlib": True, "chunksizes": (1, 50, 40)}})
    with h5py.File("inc.nc") as file:
        start = file["temp"].id.get_chunk_info(3).byte_offset
    with open("inc.nc", "r+b") as file:
        file.seek(start + 500)
        file.write(b"rot")
    refused("inc.nc", "'temp' at cycle 2020-01-04", "corrupt")


@pytest.mark.parametrize(
    "storage",
    [{}, {"compressors": None}, {"compressors": zarr.codecs.BloscCodec()}, {"shards": (1, 3, 4)}],
)
@pytest.mark.parametrize("kept", [0, 40])
def test_a_truncated_zarr_chunk(storage, kept):
    analysis, increments = pair()
    save(analysis, "an.nc")
    save(increments, "inc.zarr", encoding={"temp": {"chunks": (1, 3, 4)} | storage})
    os.truncate("inc.zarr/temp/c/3/0/0", kept)
    refused("inc.zarr", "'temp' at cycle 2020-01-04", "corrupt", increments="inc.zarr")


def test_sources_that_are_not_there_or_not_archives():
    save_pair(*pair())
    Path("empty").mkdir()
    for name, content in {"text.nc": b"<html>", "zero.nc": b"", "cds.nc": b"PK\3\4"}.items():
        Path(name).write_bytes(content)
    os.symlink("gone.nc", "link.nc")
    os.mkfifo("pipe.nc")
    for version in (2, 3):
        save(pair()[0], f"{version}.zarr", zarr_format=version)
    for source, phrase in {
        "an/*.nc": "matches no file",
        "nothing.nc": "no such file",
        "empty": "holds no NetCDF",
        "2.zarr/temp": "2.zarr#temp",
        "3.zarr/temp": "3.zarr#temp",
        "text.nc": "neither NetCDF nor Zarr",
        "zero.nc": "empty",
        "cds.nc": "zip",
        "link.nc": "broken link",
        "pipe.nc": "no ordinary file",
        "an.nc#tmep": "Write 'temp'",
        "bogus://bucket/an.nc": "cannot be opened",
    }.items():
        refused(source.split("#")[0], phrase, analysis=source)
    save(pair()[1].rename(temp="other"), "inc.nc")
    refused("inc.nc", "other", "temp", "#name")


@pytest.mark.parametrize(
    "codecs", [{"compressor": {"id": "pickle"}}, {"filters": [{"id": "pickle"}]}]
)
def test_a_pickled_array_is_never_decoded(codecs):
    analysis, increments = pair()
    save(analysis, "an.nc")
    metadata = Path(save(increments, "inc.zarr", zarr_format=2), "time/.zarray")
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | codecs))
    refused("inc.zarr", "'time' is pickled", increments="inc.zarr")


def test_outputs_that_overlap_inputs():
    analysis, increments = pair()
    save_pair(analysis, increments)
    save(analysis, "an.zarr")
    save_series(analysis, "data/an")
    os.symlink("an.nc", "soft.nc")
    os.link("an.nc", "hard.nc")
    os.symlink("data/an", "linked")
    for source, output in [
        ("an.nc", "an.nc"),
        ("an.nc", "soft.nc"),
        ("soft.nc", "an.nc"),
        ("an.nc", "hard.nc"),
        ("an.nc", "."),
        ("an.zarr", "an.zarr/"),
        ("an.zarr", "an.zarr/inside.zarr"),
        ("data/an/*.nc", "linked"),
        ("linked/*.nc", "data"),
        ("data/an/*.nc", "linked/smoothed.nc"),
        ("data", "data/smoothed"),
    ]:
        refused("Choose another --output", analysis=source, output=output, overwrite=True)


@pytest.mark.parametrize("output", OUTPUTS)
def test_an_existing_output_is_replaced_only_on_request(output):
    analysis, increments = pair()
    save_pair(analysis, increments)
    run(output=output)
    refused(output, "--overwrite", output=output, gamma=0.2)
    refused(output, "--overwrite", output=output, gamma=0.2, resume=True)
    oracle.assert_close(
        smoothed(output=output, gamma=0.2).temp, oracle.state(analysis.temp, increments.temp, 0.2)
    )


def test_overwrite_never_removes_other_files():
    save_pair(*pair())
    Path("out").mkdir()
    run(output="out")
    Path("out/thesis.tex").write_text("chapter one")
    refused("thesis.tex", output="out", overwrite=True)
    os.rename("out", "out.zarr")
    refused("not a Zarr store", output="out.zarr", overwrite=True)
    assert Path("out.zarr/thesis.tex").read_text() == "chapter one"


def test_too_little_disk(monkeypatch):
    save_pair(*pair(10, (100, 100)))
    usage = shutil.disk_usage(".")._replace(free=500_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    refused("out.nc", "of disk", "500 kB is free")


@pytest.mark.parametrize("name", ["inc.nc", "inc.zarr"])
def test_an_input_that_changes_during_the_run(name):
    analysis, increments = pair()
    save(analysis, "an.nc")
    save(increments, name)

    def meddle(stage, done, total):
        if stage == "Smoothing" and not done:
            os.utime(name if name == "inc.nc" else f"{name}/temp/c/0/0/0", (1, 1))

    with pytest.raises(InputError, match="changed while"):
        execute(job(increments=name), meddle)
    assert sorted(os.listdir()) == ["an.nc", name]


def test_limits_are_checked_before_anything_is_allocated(monkeypatch):
    analysis, increments = pair(2)
    save_pair(analysis, increments)
    for shape, chunks, phrase in [
        ((2, 50_000, 50_000), (1, 50_000, 50_000), "one stored chunk"),
        ((2, 10**6, 10**6), (1, 100, 100), "points a cycle"),
    ]:
        for name in ("a.zarr", "i.zarr"):
            save(analysis[["time"]], name)
            zarr.open_group(name).create_array(
                "temp", shape=shape, chunks=chunks, dtype="f4", dimension_names=("time", "y", "x")
            )
        refused("a.zarr", phrase, "limit", analysis="a.zarr", increments="i.zarr")
    with netCDF4.Dataset("long.nc", "w") as file:
        file.createDimension("time", 10**10)
        file.createVariable("time", "f8", ("time",), chunksizes=(1000,))
    refused("long.nc", "limit", "cycles", analysis="long.nc")
    monkeypatch.setattr(limits, "FILES", 1)
    refused("limit of 1 files", analysis=save_series(analysis, "an"))
