"""compose.yaml, as Compose reads it."""

import pytest

from deploy.stack import resolved
from resmooth.options.quantities import byte_size
from resmooth_service.settings import OPTIONS, variable
from resmooth_service.worker.attempt import MEMORY_MARGIN


@pytest.mark.parametrize("choices", [{}, {"JOB_MEMORY_GB": "13", "ARCHIVE": "."}])
def test_what_the_file_promises(deploy, choices):
    compose = resolved(deploy, DASK_WORKERS="1", **choices)
    services = compose["services"]
    published = {name: one["ports"] for name, one in services.items() if "ports" in one}
    assert published == {"api": ["127.0.0.1:8000:8000/tcp"]}
    for name in ("postgres", "scheduler", "dask-worker"):
        assert all(compose["networks"][one]["internal"] for one in services[name]["networks"])
    for name, service in services.items():
        assert "mem_limit" in service
        assert (
            ("healthcheck" in service)
            == (service["restart"] != "no")
            == (name not in ("migrate", "demo"))
        )

    budget = byte_size(services["worker"]["environment"]["RESMOOTH_MAX_MEMORY"])
    for name in ("worker", "dask-worker"):
        assert byte_size(services[name]["mem_limit"]) >= MEMORY_MARGIN * budget + 1e9
    for name in ("api", "worker", "dask-worker"):
        source, _, mode = next(v for v in services[name]["volumes"] if ":/data" in v).split(":")
        assert (source.startswith("/"), mode) == ("ARCHIVE" in choices, "ro")

    passed = {*services["api"]["environment"], *services["worker"]["environment"]}
    on_the_command_line = {"host", "port", "health_file"}
    assert passed == {variable(name) for name in {*OPTIONS, "token"} - on_the_command_line}
