"""Stores what a release writes, so that later ones can be held to it. See docs/development.md.

    PYTHONPATH=RELEASE/core:RELEASE/service python make_samples.py 9f5d945.tar.xz

It uses the private names of the release that it is run with.
"""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

import httpx
import numpy as np
import xarray as xr

import resmooth
from resmooth import reference
from resmooth.engine.planning.layout import Tuning as Sizes
from resmooth.engine.run import execute

MEANS = {"analysis": "an/*.nc", "increments": "inc.zarr"}
SPREADS = MEANS | {"analysis_variance": "pa.nc", "forecast_sd": "sf.nc"}
MEMBERS = {"analysis": "members_an.nc", "forecast": "members_fc.nc", "gain": "members"}
SMALL = {"analysis": "small_an.nc", "forecast": "small_fc.nc", "gain": "members"}
JOBS = {
    "gamma": MEANS | {"gamma": 0.7},
    "profile": SPREADS | {"gamma": [0.3, 0.8], "variance_floor": 0.01, "write_increment": True},
    "tau_field": MEANS | {"tau": "tau.nc", "mask": "mask.nc", "bounds": "temp=14:16"},
    "lag": SPREADS | {"tau": "2d", "lag": 1},
    "iau_mean": MEANS | {"gamma": 0.6, "iau": "mean", "iau_steps": 4},
    "iau_end": MEANS | {"tau": "3d", "iau": "end", "start": "2020-01-03"},
    "bias": MEANS | {"gamma": 0.5, "remove_bias": "mean"},
    "rho_estimated": SPREADS | {"gain": "variance", "remove_bias": "mean"},
    "rho_linear": SPREADS | {"gain": "variance", "gain_form": "linear", "rho": 0.9, "lag": 3},
    "rho_time": SPREADS | {"gain": "variance", "rho_time": "4d", "iau": "mean"},
    "members": MEMBERS | {"patch": 1, "write_members": True},
    "members_mean": MEMBERS | {"uncertainty": False, "periodic": True, "damping": 0.8},
    "whole_state": SMALL,
    "whole_state_exact": SMALL | {"patch": "all", "damping": 1, "ridge": 0, "remove_bias": "mean"},
}
INTERRUPTED = [  # the job, the output's suffix, two passes, and the share that was done
    ("gamma", "", False, 0.5),
    ("profile", ".nc", False, 0.6),
    ("profile", ".zarr", True, 0.3),
    ("lag", ".zarr", False, 0.7),
    ("rho_estimated", ".nc", False, 0.35),
    ("rho_estimated", ".zarr", True, 0.7),
    ("members", ".zarr", False, 0.4),
    ("whole_state", ".nc", False, 0.5),
]
TOKEN = "a-token-for-the-stored-sample"


class Stop(Exception):
    pass


def write_inputs():
    rng, times = np.random.default_rng(0), xr.date_range("2020-01-01", periods=16)

    def field(values, name="temp", dims=("time", "depth", "y", "x"), **attrs):
        array = xr.DataArray(values.astype("f4"), dims=dims, name=name, attrs=attrs)
        return array.assign_coords(time=times) if "time" in dims else array

    shape = (16, 2, 2, 3)
    increments = rng.standard_normal(shape) / 2
    analysis = 15 + increments.cumsum(axis=0)
    analysis[:, 1, 0, 0], increments[5, 0, 1, 1] = np.nan, np.nan
    os.mkdir("an")
    for first in range(0, 16, 4):
        storage = {"temp": {"chunksizes": (1, 1, 2, 3)}}
        field(analysis)[first : first + 4].to_netcdf(f"an/{first:02}.nc", encoding=storage)
    field(increments).to_zarr("inc.zarr", encoding={"temp": {"chunks": (4, 1, 2, 3)}})
    field(rng.uniform(0.2, 0.5, shape)).to_netcdf("pa.nc")
    field(rng.uniform(0.7, 1.1, shape)).to_netcdf("sf.nc")
    field(rng.uniform(1, 4, shape[2:]), "tau", ("y", "x"), units="days").to_netcdf("tau.nc")
    field(np.array([[1, 1, 0], [1, 1, 1]]), "mask", ("y", "x")).to_netcdf("mask.nc")
    for stage in ("an", "fc"):
        values = rng.standard_normal((16, 10, 2, 2, 3))
        field(values, dims=("time", "member", "depth", "y", "x")).to_netcdf(f"members_{stage}.nc")
        small = [field(values[:, :, 0, n], "uv"[n], ("time", "member", "x")) for n in range(2)]
        xr.merge(small).to_netcdf(f"small_{stage}.nc")
    for path in Path().rglob("*"):
        os.utime(path, (1.6e9, 1.6e9))  # Whole seconds survive packing.


def interrupt(name, suffix, two_pass, share):
    def stop(stage, done, total):
        if stage == "Smoothing" and done >= share * total:
            raise Stop

    job = resmooth.Job(**JOBS[name], output=f"interrupted/{name}{suffix}", workers=1)
    sizes = Sizes(6, segment_steps=4, segment_values=1, most_blocks_in_a_tile=1, two_pass=two_pass)
    try:
        execute(job, stop, sizes)
    except Stop:
        record = Path(f"interrupted/.{name}{suffix}.partial/run.json")
        record.write_text(record.read_text().replace(os.getcwd(), "ROOT"))


def use_the_service():
    """Leaves one job that succeeded, one that failed and one that is waiting."""
    headers, jobs = {"Authorization": f"Bearer {TOKEN}"}, {}
    http = httpx.Client(base_url="http://127.0.0.1:8931", headers=headers, trust_env=False)
    os.mkdir("data")
    shutil.copytree("an", "data/an"), shutil.copytree("inc.zarr", "data/inc.zarr")
    words = [sys.executable, "-m", "resmooth", "serve", "--data=data", "--state=state"]
    words += ["--port=8931", "--keep-results=36500d"]
    for flag, ends in (("--worker", ["successful", "failed"]), ("--no-worker", ["accepted"])):
        with subprocess.Popen([*words, flag], env=os.environ | {"RESMOOTH_TOKEN": TOKEN}) as server:
            time.sleep(8)
            for end in ends:
                inputs = JOBS["gamma"] | ({"start": "2030"} if end == "failed" else {})
                reply = http.post("/processes/smooth/execution", json={"inputs": inputs})
                jobs[end] = reply.json()["jobID"]
                while http.get(f"/jobs/{jobs[end]}").json()["status"] != end:
                    time.sleep(0.2)
            server.terminate()
    shutil.rmtree("data")
    for path in Path("state").glob("*.db"):
        sqlite3.connect(path).execute("VACUUM")
    return jobs


def main():
    packed = os.path.abspath(sys.argv[1])
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        write_inputs()
        for name, options in JOBS.items():
            resmooth.run(resmooth.Job(**options, output=f"finished/{name}.nc"))
        for output in ("finished/profile", "finished/profile.zarr"):
            resmooth.run(resmooth.Job(**JOBS["profile"], output=output))
        for case in INTERRUPTED:
            interrupt(*case)
        evidence = resmooth.Evidence(reference="finished/gamma.nc")
        resmooth.tune(resmooth.Job(**JOBS["gamma"]), evidence).save("tuned.yaml")
        resmooth.run(resmooth.Job.from_file("tuned.yaml", output="finished/tuned.nc"))
        system = reference.twin_experiment(
            reference.Lorenz63(steps=8),
            [reference.Network([0, 1], 2.0)] * 12,
            np.random.default_rng(1),
            mean=np.array([5.0, 5, 5]),
            covariance=1.0,
        )
        reference.write_archive(reference.extended_kalman_filter(system), "reference.nc")
        sources = {"analysis": "reference.nc#analysis", "increments": "reference.nc#increment"}
        resmooth.run(resmooth.Job(**sources, gamma=0.5, output="finished/reference.nc"))
        index = {"jobs": JOBS, "token": TOKEN, "service_jobs": use_the_service()}
        Path("index.json").write_text(json.dumps(index, indent=1))
        with tarfile.open(packed, "w:xz") as archive:
            archive.add(".")


if __name__ == "__main__":
    main()
