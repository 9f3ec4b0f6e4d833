"""compose.yaml, run as local processes."""

import numpy as np
from distributed import Client

from deploy.stack import Stack, resolved
from helpers.archives import load
from resmooth.assess.demo import JOB
from service.rig.archives import read_values
from service.rig.service import User


def test_the_whole_stack_smooths_the_demo_on_dask(deploy, tmp_path):
    compose = resolved(deploy, DASK_WORKERS="2")
    with Stack(compose, tmp_path) as stack:
        stack.up()
        assert (len(stack.programs["worker"]), len(stack.programs["dask-worker"])) == (2, 2)
        api = compose["services"]["api"]
        port = stack.ports["api", 0, api["ports"][0].split(":")[-1].removesuffix("/tcp")]
        user = User(f"http://127.0.0.1:{port}", api["environment"]["RESMOOTH_TOKEN"])
        scheduler = f"127.0.0.1:{stack.ports['scheduler', 0, '8786']}"
        with user.http, Client(scheduler, set_as_default=False) as dask:
            dask.wait_for_workers(2, timeout=60)
            download = user.download(user.submit(JOB))
            done = dask.run(lambda dask_worker: dask_worker.state.executed_count)
        assert sum(done.values()) > 1
        assert scheduler.encode() not in download.getvalue()
        expected = load(stack.volume("demo") / "smoothed").thetao
        # A cluster splits time, which may round the last bit of a float32 another way.
        np.testing.assert_allclose(read_values(download, "thetao"), expected, rtol=2e-7)
        for program in stack.programs["worker"] + stack.programs["api"]:
            assert program.terminate() == 0
