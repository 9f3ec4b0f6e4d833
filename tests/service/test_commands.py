"""`serve`, `worker`, `token` and `migrate` as an operator types them."""

import json
import re
import subprocess
import sys
from contextlib import closing

import pytest

from helpers.archives import in_process
from service.rig.archives import JOB, assert_right
from service.rig.programs import Program, free_port
from service.rig.service import User, problem


def test_serve_is_complete_by_itself(data, tmp_path):
    variables = {"RESMOOTH_DATA": str(data), "RESMOOTH_PORT": "0"}
    command = ["resmooth", "serve", "--state", tmp_path / "state"]
    with closing(Program(command, tmp_path / "log", variables)) as server:
        server.wait_for("server started")
        url = re.search(r"serving at (http://127\.0\.0\.1:\d+)/", server.log)[1]
        user = User(url, re.search(r"shown only now: (\S+)", server.log)[1])
        with user.http:
            assert_right(user.download(user.submit(JOB)))
        assert server.terminate() == 0
        assert server.log.count(user.token) == 1


def test_tokens_are_created_listed_and_revoked(service):
    state = ("--state", service.state)
    user = service.stranger(
        in_process("token", "create", "dana@example.org", *state).stdout.strip()
    )
    assert user.get("/jobs").status_code == 200
    table = in_process("token", "list", *state).stdout
    assert "dana@example.org" in table and user.token not in table
    row = json.loads(in_process("token", "list", "--json", *state).stdout)[-1]
    assert in_process("token", "revoke", row["id"], *state).exit_code == 0
    problem(user.get("/jobs"), 401, "revoked")
    assert in_process("token", "revoke", "unknown", *state).exit_code == 2
    assert in_process("token", "create", "two words", *state).exit_code == 2


@pytest.mark.parametrize(
    ("words", "phrase"),
    [
        ("serve --state {state}", "--data: it is not set. Give it or RESMOOTH_DATA"),
        ("serve --data {state}/none --state {state}", "no folder that can be read"),
        ("serve --data {data} --state {data}", "a folder of its own"),
        ("worker --data {data} --state {data}/inc.nc", "nothing can be written there"),
        ("worker --lease 5", "--lease: '5' is not a duration"),
        ("worker --allow-urls file:///", "not a prefix like s3://"),
        ("serve --public-url example.org", "not an address like"),
        ("migrate", "Give --state or --database-url"),
        ("migrate --database-url mysql://me:secret@127.0.0.1/x", "postgresql://user"),
    ],
)
def test_a_wrong_setting_is_refused_with_its_remedy(data, tmp_path, words, phrase):
    result = in_process(*words.format(data=data, state=tmp_path).split())
    assert (result.exit_code, "secret" in result.stderr) == (2, False)
    assert phrase in result.stderr


def test_an_absent_database_is_named_without_its_password():
    result = in_process(
        "migrate", f"--database-url=postgresql://a:secret@127.0.0.1:{free_port()}/b"
    )
    assert (result.exit_code, "secret" in result.stderr) == (1, False)
    assert "the database cannot be used" in result.stderr


def test_the_commands_load_nothing_heavy_and_say_how_to_install_the_extra():
    script = """
import sys
from resmooth.cli import build_app
app = build_app()
assert not {"fastapi", "numpy", "pydantic", "sqlalchemy"} & set(sys.modules)
sys.modules["fastapi"] = None
app(["serve"])
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 2, run.stderr
    assert "it needs fastapi. Install resmooth's `service` extra" in run.stderr
