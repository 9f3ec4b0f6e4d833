import tarfile
from pathlib import Path

import pytest

SAMPLES = Path(__file__).with_name("9f5d945.tar.xz")


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    """What the release left behind, in the test's own folder."""
    with tarfile.open(SAMPLES) as packed:
        packed.extractall(tmp_path, filter="data")
    for record in tmp_path.glob("interrupted/*/run.json"):
        record.write_text(record.read_text().replace("ROOT", str(tmp_path)))
    monkeypatch.chdir(tmp_path)
