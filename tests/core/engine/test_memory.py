"""The memory budget is a promise, measured here on the whole process."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

from helpers import oracle
from helpers.archives import COMMAND, days, refused, save
from helpers.ensembles import drifting

# A child's peak would include this process's own, so a small go-between starts it.
MEASURE = """
import resource, subprocess, sys
status = subprocess.run(sys.argv[1:]).returncode
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024, file=sys.stderr)
sys.exit(status)
"""
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's count of memory"),
]


def smooth_and_measure(**options):
    words = [
        word
        for key, value in options.items()
        for word in (f"--{key.replace('_', '-')}", str(value))
    ]
    done = subprocess.run(
        [sys.executable, "-c", MEASURE, *COMMAND, "smooth", *words, "--overwrite", "--json"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return int(done.stderr.split()[-1]), json.loads(done.stdout)


def ramp(count, shape, scale):
    steps = scale * np.arange(1, count + 1, dtype="f4").reshape(-1, 1, 1, 1)
    values = np.broadcast_to(steps, (count, *shape))
    return xr.Dataset({"temp": (("time", "z", "y", "x"), values)}, {"time": days(count)})


@pytest.mark.parametrize(
    ("output", "more", "chunks"),
    [
        ("out", {}, (1, 1, 500, 1000)),
        (
            "out.nc",
            {"lag": 1, "analysis_sd": "inc.zarr#temp", "forecast_sd": "an.zarr#temp"},
            (1, 1, 250, 1000),
        ),
        ("out.zarr", {}, (3, 4, 250, 250)),
    ],
)
def test_a_field_whose_carry_alone_would_break_the_budget(output, more, chunks):
    shape = (10 if more else 32, 500, 1000)
    save(ramp(3, shape, 1), "an.zarr", encoding={"temp": {"chunks": (1, 1, 500, 1000)}})
    save(ramp(3, shape, 0.5), "inc.zarr", encoding={"temp": {"chunks": chunks}})
    options = {
        "analysis": "an.zarr",
        "increments": "inc.zarr",
        "gamma": 0.7,
        "output": output,
        **more,
    }
    least = re.search(r"needs (\d+)MB", refused("--memory", **options, memory="100MB"))[1]
    for megabytes in (int(least), int(least) + 70):
        assert smooth_and_measure(**options, memory=f"{megabytes}MB")[0] <= megabytes * 1e6
    with xr.open_dataset("out/an.nc" if output == "out" else output) as result:
        expected = oracle.state([1, 2, 3], [0.5, 1, 1.5], 0.7, more.get("lag"))
        oracle.assert_close(
            result.temp[:, :, ::499, -1], np.broadcast_to(expected[:, None, None], (3, shape[0], 2))
        )


def test_kept_chunks_do_not_pile_up_over_segments():
    save(ramp(96, (2, 500, 600), 1), "an.zarr", encoding={"temp": {"chunks": (1, 1, 500, 600)}})
    save(
        ramp(96, (2, 500, 600), 0.01), "inc.zarr", encoding={"temp": {"chunks": (50, 1, 250, 300)}}
    )
    options = {"analysis": "an.zarr", "increments": "inc.zarr", "gamma": 0.7, "output": "out.zarr"}
    peak, summary = smooth_and_measure(**options, memory="420MB")
    assert summary["tasks"] > 2 and peak <= 420e6


def test_an_ensemble_keeps_the_promise_too():
    rng = np.random.default_rng(0)
    for name in ("an.nc", "fc.nc"):
        save(
            xr.DataArray(
                rng.random((2, 10, 3, 300, 400), "f4"),
                dims=("time", "member", "z", "y", "x"),
                name="t",
            ),
            name,
        )
    options = {
        "analysis": "an.nc",
        "forecast": "fc.nc",
        "gain": "members",
        "patch": 1,
        "output": "out.zarr",
    }
    least_is_enough(**options)


def least_is_enough(**options):
    least = int(re.search(r"needs (\d+)MB", refused("--memory", **options, memory="100MB"))[1])
    assert smooth_and_measure(**options, memory=f"{least}MB")[0] <= least * 1e6
    return least * 1e6


def test_the_ensemble_gain_holds_far_less_than_every_member_of_every_level():
    pair = [one[["temp"]].astype("f4") for one in drifting(2, 10, (1, 150, 200), north=(-70, 79))]
    for one, path in zip(pair, ("an.zarr", "fc.zarr"), strict=True):
        deep = one.chunk().isel(depth=[0] * 150).assign_coords(depth=np.arange(150.0))
        save(deep.chunk(time=1, depth=1), path)
    options = {"analysis": "an.zarr", "forecast": "fc.zarr", "gain": "ensemble", "output": "o.zarr"}
    assert least_is_enough(**options) < 2 * 8 * deep.temp[0].size


def test_motion_and_observations_on_a_large_curvilinear_grid():
    values = drifting(5, 1, (1, 700, 1000))[0].temp.values[:, 0].astype("f4")
    y, x = np.indices((700, 1000)) / 20
    places = {"lat": (("y", "x"), y + x / 9, {"units": "degrees_north"}), "time": days(5)}
    places["lon"] = ("y", "x"), x - y / 9, {"units": "degrees_east"}
    for path, own in (("an.nc", values), ("inc.nc", values / 10 - 1)):
        save(xr.Dataset({"temp": (("time", "z", "y", "x"), own)}, places), path)
    rng, count = np.random.default_rng(0), 600_000
    table = {"lat": rng.uniform(6, 30, count), "lon": rng.uniform(0, 40, count)}
    table |= {"time": days(5)[rng.integers(0, 5, count)], "temp": rng.normal(10, 1, count)}
    save(xr.Dataset({name: ("point", own) for name, own in table.items()}), "obs.nc")
    options = {"analysis": "an.nc", "increments": "inc.nc", "output": "out.nc", "gain": "auto"}
    least_is_enough(**options, assimilated="obs.nc")


def test_ten_times_the_length_takes_no_more_memory():
    peaks = []
    for count in (20, 200):
        for name, scale in (("an.zarr", 1), ("inc.zarr", 0.01)):
            save(
                ramp(count, (2, 300, 400), scale),
                name,
                encoding={"temp": {"chunks": (1, 2, 300, 400)}},
            )
        peak, summary = smooth_and_measure(
            analysis="an.zarr", increments="inc.zarr", gamma=0.7, output="out.nc"
        )
        assert summary["cycles"] == count
        peaks.append(peak)
    assert peaks[1] < 1.25 * peaks[0] < 512e6
