import json

import numpy as np
import pytest
from typer.testing import CliRunner

from resmooth import validation
from resmooth.cli import build_app
from resmooth.validation import EXPERIMENTS, Band, dong2023

FIGURES = {
    "dong2023": [
        "decay",
        *(
            f"{kind}_{what}"
            for kind in ("ensemble", "extended")
            for what in ("errors", "increments")
        ),
    ],
    "cosme2012": ["errors"],
    "gains": [],
    "dapper": ["errors"],
    "raboudi2021": ["ranks"],
    "kalnay2011": ["impact", "parameters"],
    "krysta2009": ["errors"],
    "archives": ["gamma"],
}


def command(*arguments):
    return CliRunner().invoke(build_app(), ["validate", *map(str, arguments)])


@pytest.mark.parametrize("name", FIGURES)
@pytest.mark.slow
def test_quick_experiment_is_within_its_bands_and_draws(name, tmp_path):
    result = command(name, "--quick", "--json", "--figures", tmp_path)
    assert result.exit_code == 0, result.stderr
    rows = json.loads(result.stdout)
    assert len({row["quantity"] for row in rows}) == len(rows) > 0
    for row in rows:
        assert row["experiment"] == name
        assert row["band"][0] <= row["measured"] <= row["band"][1]
        assert row["published"] is None or isinstance(row["published"], float)
        assert row["reason"]
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        f"{name}_{figure}.png" for figure in FIGURES[name]
    ]


def test_dong2023_fails_if_the_engine_does_not_smooth(monkeypatch):
    engine = dong2023.smooth_archive
    monkeypatch.setattr(dong2023, "smooth_archive", lambda archive, **_: engine(archive, gamma=0))
    monkeypatch.setattr(dong2023, "STEPS", 300)
    failed = {one.quantity for one in validation.validate("dong2023", quick=True) if not one.passed}
    assert {"extended: engine at lag 40 minus MKS", "ensemble, x: share of full gain, %"} <= failed


@pytest.fixture
def toy(monkeypatch):
    def run(trial):
        """A toy."""
        for _ in trial.steps("counting", [0]):
            trial.report("near", 1.1, Band(0, 2, "its reason"), published=1.0)
            trial.report("far", 1.5, Band(0, 1.2, "its reason"), published=1.0)
            trial.report_runs("lost", np.array([1, np.nan]), Band(0, 2, "another reason"))

    monkeypatch.setitem(EXPERIMENTS, "toy", run)


def test_figures_out_of_band_and_lost_runs_are_shown_and_fail(toy):
    result = command("toy")
    lines = [" ".join(line.split()) for line in result.stdout.splitlines()]
    assert result.exit_code == 1
    assert lines[1:5] == [
        "near 1.1 1 yes 0 to 2 [1]",
        "far 1.5 1 no 0 to 1.2 [1] OUTSIDE",
        "lost (1 of 2 runs blew up) nan - - 0 to 2 [2] OUTSIDE",
        "[1] its reason",
    ]
    assert json.loads(command("toy", "--json").stdout)[2]["measured"] is None


def test_progress_is_reported(toy):
    calls = []
    validation.validate("toy", progress=lambda *call: calls.append(call))
    assert calls == [("toy: counting", 0, 1), ("toy: counting", 1, 1)]


def test_the_seed_decides_the_figures():
    first, again, other = (validation.validate("cosme2012", quick=True, seed=s) for s in (1, 1, 2))
    assert first == again != other


def test_list_describes_every_experiment():
    titles = json.loads(command("--list", "--json").stdout)
    assert list(titles) == list(EXPERIMENTS)
    assert all(titles.values())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["dong"], "Did you mean dong2023?"),
        (["--quick", "--published-length"], "Ask for one of them"),
        (["--seed", "-1"], "whole number from 0"),
        (["--figures", __file__], "cannot be made a folder"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    result = command(*arguments)
    assert result.exit_code == 2
    assert message in result.stderr
