"""Schemathesis, on a server with no worker, so that none of its jobs is ever run."""

import os
import subprocess

import pytest

from service.rig.archives import JOB
from service.rig.programs import clean_environment
from service.rig.service import Deployment

CHECKS = "not_a_server_error,response_schema_conformance,content_type_conformance"
CONFIGURATION = """
[dictionaries.jobs]
values = ["{job}"]
[dictionaries.processes]
values = ["smooth", "inspect", "validate"]
[parameters]
"path.jobID" = {{ dictionary = "jobs", probability = 0.7 }}
"path.processID" = {{ dictionary = "processes", probability = 0.7 }}
"""


@pytest.mark.slow
def test_schemathesis_finds_no_server_error(data, tmp_path):
    """FUZZ_EXAMPLES makes it longer, and adds the phases that take minutes."""
    examples = os.environ.get("FUZZ_EXAMPLES")
    phases = "examples,coverage,fuzzing,stateful" if examples else "examples,fuzzing"
    with Deployment(data, tmp_path, rate_limit=10**6, max_queued=10**6) as service:
        service.serve("--no-worker")
        user = service.user()
        # With these ids, most requests get past "no such job" and into the routes.
        (tmp_path / "schemathesis.toml").write_text(CONFIGURATION.format(job=user.submit(JOB)))
        command = [
            *("schemathesis", "run", f"{service.url}/openapi.json", "--url", service.url),
            *("--header", f"Authorization: Bearer {user.token}", "--checks", CHECKS),
            *("--phases", phases, "--max-examples", examples or "10"),
            *("--suppress-health-check", "all", "--generation-database", "none"),
        ]
        run = subprocess.run(
            command, cwd=tmp_path, env=clean_environment(), capture_output=True, text=True
        )
        print(run.stdout)
        assert run.returncode == 0, run.stdout + run.stderr
        statuses = [record["status"] for record in service.api.records("request")]
    assert {200, 201, 400, 404} <= set(statuses) and max(statuses) < 500
