"""Files that Argo, Copernicus, JEDI, DART and DAPPER wrote."""

import numpy as np
import pytest
import xarray as xr

from helpers.archives import (
    REAL_DATA,
    needs_real_data,
)
from helpers.observation_files import read, refusal, tuned
from resmooth.observations.locating import stencils

pytestmark = needs_real_data
FAULTS = REAL_DATA.parent / "faults"


@pytest.mark.parametrize(
    ("folder", "source", "count", "rmse"),
    [
        ("tune_depth_cm", "obs.csv", 1476, 1.24),
        ("tune_depth_cm", "1901589.nc#TEMP", 1476, 1.24),
        ("tune_profile_on_surface", "1901589.nc#TEMP", 46, None),
        ("tune_cmems_insitu", "GL_PR_ML.nc#TEMP", 7553, None),
        ("tune_cmems_insitu/sst", "../GL_TS_DC.nc#TEMP", 1021, None),
        ("groups", "ioda_prof.nc#ObsValue/waterTemperature", 218, None),
    ],
)
def test_good_values_are_scored(monkeypatch, folder, source, count, rmse):
    monkeypatch.chdir(FAULTS / folder)
    (figures,) = tuned(source).variables.values()
    assert figures["observations"] == count
    assert rmse is None or round(figures["filter_rmse"], 2) == rmse


def test_argos_flags(monkeypatch):
    monkeypatch.chdir(FAULTS / "tune_argo_qc")
    assert tuned("6902761.nc#PSAL").job.gamma == {"so": 0.6}


@pytest.mark.parametrize("folder", ["tune_level_numbers", "tune_roms_sigma"])
def test_levels_with_no_depths(monkeypatch, folder):
    monkeypatch.chdir(FAULTS / folder)
    assert "levels' depths" in refusal("1901589.nc#TEMP")


def test_feedback(monkeypatch):
    monkeypatch.chdir(FAULTS / "tune_nemo_feedback")
    # Noon on 30 June is half way between two analyses.
    assert read("feedback.nc#POTM_OBS", flags="ignore").steps.tolist() == [6] * 10
    found = read("feedback.nc#POTM_OBS")
    assert found.values == pytest.approx([13.3, 13.4, 13.9])
    assert found.dropped["flagged for a bad time or position"] == 7


@pytest.mark.parametrize(("name", "count"), [("ps", 12000), ("u", 9000)])
def test_darts_own_forecasts_are_where_the_observations_are_placed(name, count):
    folder = REAL_DATA / "dart_bgrid"
    options = {stage: folder / f"{stage}_mean.nc" for stage in ("analysis", "forecast")}
    found = read(folder / "obs_seq.final.gz", "assimilated", options, name)
    forecast = xr.load_dataset(options["forecast"], decode_times=False)[name].values
    around = stencils(found.fractions, forecast.shape[1:])
    parts = forecast[found.steps[around.observation], *around.index.T] * around.weight
    error = np.bincount(around.observation, parts) - (found.values - found.innovations)
    assert len(error) == count and error.std() < 0.05 * found.innovations.std()


@pytest.mark.parametrize(
    ("folder", "options", "source", "count"),
    [
        (
            "dart_classic_dynamo",
            {"analysis": "Posterior_Diag.nc", "forecast": "Prior_Diag.nc"},
            ".",
            200,
        ),
        (
            "dapper",
            {"analysis": "dapper_l63.nc#analysis", "increments": "dapper_l63.nc#increment"},
            "dapper_l63.nc",
            4000,
        ),
    ],
)
def test_small_models_need_no_names(monkeypatch, folder, options, source, count):
    monkeypatch.chdir(REAL_DATA / folder)
    assert len(read(source, "assimilated", options).values) == count
