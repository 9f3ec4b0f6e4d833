import json
import os
import pty
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import resmooth
from helpers import oracle
from helpers.archives import (
    COMMAND,
    DOCS,
    command,
    in_process,
    load,
    pair,
    save,
    save_pair,
    save_series,
)

SOURCES = ["--analysis", "an.nc", "--increments", "inc.nc"]


def test_every_job_key_is_an_option_and_is_documented():
    keys = set(resmooth.Job.model_fields) - {"version"}
    shown = in_process("smooth", "--help", env={"COLUMNS": "200"}).stdout
    assert not [key for key in keys if f"--{key.replace('_', '-')} " not in shown]
    page = (DOCS / "jobs.md").read_text()
    assert not [key for key in (*keys, *resmooth.Source.model_fields) if f"`{key}`" not in page]


@pytest.mark.parametrize(
    "words", ["", "smooth", "tune", "report", "demo", "validate", "serve", "token", "token create"]
)
def test_help_shows_placeholders_and_no_types(words):
    shown = in_process(*words.split(), "--help", env={"COLUMNS": "200"}).stdout
    assert "--help" in shown and not re.search(r"<(bool|str|int|path|list)", shown)
    if words == "smooth":
        for pattern in ("--output +PATH", "--lag +N", "--tau +DURATION", "─ Cycles ─"):
            assert re.search(pattern, shown)


def test_help_and_version_load_nothing_heavy():
    assert in_process("--version").stdout == f"resmooth {resmooth.__version__}\n"
    assert "--gamma 0.7" in in_process("smooth", "--help").stdout
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "inspect" in done.stdout and "typer" in imported
    assert not imported & {"numpy", "xarray", "dask", "netCDF4", "zarr", "fastapi", "sqlalchemy"}


def test_streams_and_exit_statuses():
    analysis, increments = pair()
    increments.temp[3, 0, 0] = np.nan
    save_pair(analysis, increments)
    done = command("smooth", *SOURCES, "--gamma", 0.7, "--output", "out.nc", "--json")
    assert (
        done.returncode == 0
        and json.loads(done.stdout)["variables"]["temp"]["missing_increments"] == 1
    )
    assert (
        done.stderr == "warning: temp: 1 missing increment over a valid analysis counted as zero\n"
    )
    oracle.assert_close(load("out.nc").temp, oracle.state(analysis.temp, increments.temp, 0.7))

    for words, status, phrase in [
        (["--gamma", 0.7, "--output", "out.nc"], 2, "--overwrite"),
        (["--output", "new.nc"], 2, "no default"),
        (["--gamma", 0.7], 2, "--output"),
        (["--gamma", 0.7, "--output", "an.nc/below/new.nc"], 2, "overlaps"),
        (["--gamma", 0.7, "--output", "out.nc/below/new.nc"], 2, "nothing can be written"),
        (["a.nc", "b.nc"], 2, "in quotes"),
        (["an.nc"], 2, "in quotes"),
        (
            ["--gamma", 0.7, "--output", "new.nc", "--scheduler", "nonsense://127.0.0.1"],
            1,
            "no Dask scheduler",
        ),
    ]:
        done = in_process("smooth", *SOURCES, *words)
        assert (done.exit_code, done.stdout, done.stderr.count("\n")) == (status, "", 1)
        assert phrase in done.stderr
    assert sorted(os.listdir()) == ["an.nc", "inc.nc", "out.nc"]


def test_a_terminal_gets_a_progress_bar():
    save_pair(*pair())
    ours, theirs = pty.openpty()
    words = [*COMMAND, "smooth", *SOURCES, "--gamma", "0.7", "--output", "out.nc"]
    done = subprocess.run(
        words, stdout=subprocess.PIPE, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    )
    shown = os.read(ours, 1 << 16)
    os.close(ours), os.close(theirs)
    assert b"Smoothing" in shown and b"Smoothed 6 cycles" in done.stdout


def test_inspect_explains_and_writes_nothing():
    analysis, increments = pair()
    analysis = analysis.assign(salt=analysis.temp, bed=analysis.temp.isel(time=0, drop=True))
    save_series(analysis, "an")
    save(increments.isel(lat=slice(None, None, -1)).rename(temp="temp_inc", lon="x"), "inc.nc")
    words = ["inspect", "--analysis", "an", "--increments", "inc.nc", "--output", "out.zarr"]
    shown = in_process(*words).stdout
    for phrase in [
        "6 from 2020-01-01T00:00 to 2020-01-06T00:00, a cycle every 1 d",
        "2020-01-02T00:00  an/a1.nc  <-  inc.nc [1]",
        "temp_inc [degC] in inc.nc",
        "time from variable 'time' (days since",
        "x as lon; lat reversed",
        "salt: not in the increments",
        "bed: does not vary in time",
        "out.zarr, a Zarr store",
    ]:
        assert phrase in shown
    assert json.loads(in_process(*words, "--json").stdout)["variables"]["temp"]["grid"] == {
        "lat": 3,
        "lon": 4,
    }
    assert sorted(os.listdir()) == ["an", "inc.nc"]


@pytest.mark.slow
def test_the_demo_gains_repeats_and_conforms_to_cf():
    from compliance_checker.runner import CheckSuite, ComplianceChecker

    done = command("demo", "my demo", "--json")
    report = json.loads(done.stdout)
    assert report["summary"]["gain"] == "innovations" and "warning" not in done.stderr
    assert not {"truth", "--gamma"}.intersection(re.split("[ /]", report["command"]))
    assert all(level["smoothed_rmse"] < level["filter_rmse"] for level in report["scores"])
    assert Path(report["report"]).is_file()
    last = "my demo/smoothed/analysis_20200428.nc"
    first_time = load(last)
    assert in_process(*shlex.split(report["command"])[1:]).exit_code == 0
    assert load(last).equals(first_time)

    CheckSuite.load_all_available_checkers()
    passed, crashed = ComplianceChecker.run_checker(
        last, ["cf:1.8"], 0, "normal", output_filename="cf.txt"
    )
    assert passed and not crashed, Path("cf.txt").read_text()


def test_the_demo_leaves_other_folders_alone():
    Path("mine/analysis").mkdir(parents=True)
    done = in_process("demo", "mine")
    assert done.exit_code == 2 and "not made by the demo" in done.stderr


def test_without_the_compiled_kernels():
    analysis, increments = pair(dtype="f4")
    save_pair(analysis, increments, encoding={"temp": {"zlib": True, "_FillValue": 1e20}})
    words = ["smooth", *SOURCES, "--gamma", 0.7, "--output"]
    assert (
        command(*words, "portable.nc", env=os.environ | {"RESMOOTH_KERNELS": "numpy"}).returncode
        == 0
    )
    in_process(*words, "usual.nc")
    assert load("portable.nc").equals(load("usual.nc"))
