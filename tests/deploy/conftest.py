import shutil
from pathlib import Path

import pytest


@pytest.fixture
def deploy(tmp_path):
    """A copy of deploy/ and docker/, so that no test touches an operator's own .env."""
    for name in ("deploy", "docker"):
        source = Path(__file__).parents[2] / name
        shutil.copytree(source, tmp_path / name, ignore=shutil.ignore_patterns(".env*"))
    return tmp_path / "deploy"
