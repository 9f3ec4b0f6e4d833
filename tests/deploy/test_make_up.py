"""What `make up` does around Compose, with a stand-in for `docker` that notes its calls."""

import os
import re
import subprocess
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]


@pytest.fixture
def up(deploy, tmp_path):
    (docker := tmp_path / "bin/docker").parent.mkdir()
    docker.write_text(f'#!/bin/sh\necho "$@" >> {tmp_path}/calls\n')
    docker.chmod(0o755)

    def run(*choices):
        command = ["make", "--file", "deploy/deploy.mk", "up", *choices]
        path = {"PATH": f"{docker.parent}:{os.environ['PATH']}"}
        return subprocess.run(command, cwd=tmp_path, env=path, capture_output=True, text=True)

    return run


def remembered(deploy):
    return dict(re.findall(r"^(\w+)='(.*)'$", (deploy / ".env").read_text(), re.MULTILINE))


def test_secrets_are_made_once_and_choices_are_remembered(up, deploy, tmp_path):
    said = up().stdout
    first = remembered(deploy)
    assert "the demo archive at http://127.0.0.1:8000" in said and first["RESMOOTH_TOKEN"] in said
    assert re.fullmatch("[0-9a-f]{64}", first["POSTGRES_PASSWORD"])
    assert (deploy / ".env").stat().st_mode & 0o777 == 0o600
    assert re.search(r"(?s) build\n.* up --detach\n", (tmp_path / "calls").read_text())

    (tmp_path / "my archive").mkdir()
    up("ARCHIVE=my archive", "PORT=9000", "DASK_WORKERS=3")
    assert f"{tmp_path}/my archive at http://127.0.0.1:9000" in up().stdout
    assert remembered(deploy).items() >= (first | {"COMPOSE_PROFILES": "dask"}).items()
    up("DASK_WORKERS=0")
    assert remembered(deploy)["RESMOOTH_SCHEDULER"] == ""
    assert "/deploy/.env" in (ROOT / ".gitignore").read_text()


@pytest.mark.parametrize("choice", ["ARCHIVE=misspelt", "WORKERS=many", "JOB_MEMORY_GB=2GB"])
def test_a_wrong_choice_starts_nothing(up, tmp_path, choice):
    run = up(choice)
    assert run.returncode and f"error: {choice.partition('=')[0]}" in run.stderr
    assert not (tmp_path / "calls").exists()


def test_the_images_pins_satisfy_the_project():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [project["optional-dependencies"][name] for name in ("service", "cluster", "s3")]
    pins = dict(line.split("==") for line in (ROOT / "docker/requirements.txt").read_text().split())
    for needed in (
        Requirement(text) for group in [project["dependencies"], *extras] for text in group
    ):
        if needed.name != "resmooth":
            pinned = pins.get(canonicalize_name(needed.name))
            assert pinned and pinned in needed.specifier, f"{needed}: run `make pin`"
