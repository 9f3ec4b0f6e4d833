"""The example in docs/development.md, as the only change to a copy of the package."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

import resmooth
from helpers import oracle
from helpers.archives import DOCS, load, pair, save_pair

USE_IT = """
import resmooth, xarray as xr
from distributed import LocalCluster
from resmooth.cli import build_app

sources = {"analysis": "an.nc", "increments": "inc.nc", "gain": "persistence", "share": 0.6}
resmooth.run(resmooth.Job(**sources, output="run.nc"))
arrays = [xr.open_dataset(name, chunks={"time": 5, "lat": 200}) for name in ("an.nc", "inc.nc")]
resmooth.smooth(*arrays, gain="persistence", share=0.6).to_netcdf("smooth.nc")
with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster:
    words = [f"--{key}={value}" for key, value in sources.items()]
    words += ["--output=cluster.nc", f"--scheduler={cluster.scheduler_address}", "--workers=3"]
    build_app()(["smooth", *words], standalone_mode=False)
"""


def test_it_runs_through_run_smooth_and_a_cluster():
    (example,) = re.findall(r"```python\n([^`]+)```", (DOCS / "development.md").read_text())
    shutil.copytree(Path(resmooth.__file__).parent, "copy/resmooth")
    Path("copy/resmooth/gains/persistence.py").write_text(example)
    analysis, increments = pair(12, (2, 300, 400), dtype="f8")
    save_pair(analysis - 14, increments)
    settings = os.environ | {"PYTHONPATH": os.path.abspath("copy")}
    done = subprocess.run(
        [sys.executable, "-c", USE_IT], env=settings, capture_output=True, text=True
    )
    assert done.returncode == 0 and "0.6 of the persistence" in done.stdout, done.stderr

    values = analysis.temp.values - 14
    gain = 0.6 * np.sum(values[:-1] * values[1:]) / np.sum(values[:-1] ** 2)
    expected = oracle.state(values[..., :9], increments.temp[..., :9], gain)
    for output in ("run.nc", "smooth.nc", "cluster.nc"):
        oracle.assert_close(load(output).temp[..., :9], expected)
