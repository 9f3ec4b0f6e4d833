"""Archives of reference runs, read by the production engine."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from reference.linear_cases import assert_close, linear_system, lorenz96_system
from resmooth import InputError
from resmooth import reference as ref
from resmooth.validation.production import smooth_archive

LINEAR, LORENZ = linear_system(0, runs=2), lorenz96_system(0, 6)
ENSEMBLE = (LORENZ, 10, np.random.default_rng(0))
CYCLING = {
    "kalman": lambda: ref.kalman_filter(LINEAR),
    "extended": lambda: ref.extended_kalman_filter(LORENZ),
    "oi": lambda: ref.optimal_interpolation(LORENZ, 0.5),
    "kfcol": lambda: ref.coloured_kalman_filter(LINEAR, one_step_ahead=True),
    "enkf": lambda: ref.enkf(*ENSEMBLE),
    "letkf": lambda: ref.letkf(*ENSEMBLE, localisation=ref.Localisation.ring(40, 4)),
    "4d-letkf": lambda: ref.letkf_4d(*ENSEMBLE, window=2),
    "seik": lambda: ref.seik(*ENSEMBLE, coloured=True, one_step_ahead=True),
    "rip": lambda: ref.running_in_place(*ENSEMBLE),
    "qol": lambda: ref.quasi_outer_loop(*ENSEMBLE),
    "adaptive": lambda: ref.adaptive_filter(*ENSEMBLE),
    "bias": lambda: ref.bias_corrected_filter(
        *ENSEMBLE, bias=ref.Bias.fit(LORENZ.truth + 0.1, LORENZ.truth)
    ),
    "parameters": lambda: ref.estimate_parameters(
        *ENSEMBLE, advance=lambda x, p, k: LORENZ.model.advance(x, k) + p, guess=0, covariance=1
    ),
    "4d-var": lambda: ref.four_d_var(LORENZ, window=2),
    "hybrid": lambda: ref.hybrid_4d_var(LINEAR, window=2),
    "flux control": lambda: ref.flux_control(
        LINEAR, window=2, first_guess=np.ones((6, 1)), flux_covariance=1, background_covariance=1
    ),
}


@pytest.mark.parametrize("lag", [None, 1, 3])
@pytest.mark.parametrize("seed", range(3))
def test_mks_and_menks_equal_the_engine(tmp_path, seed, lag):
    system = linear_system(seed, runs=seed or None)
    for filtered, smoother in (
        (ref.kalman_filter(system), ref.modified_kalman_smoother),
        (ref.etkf(system, 8, np.random.default_rng(0)), ref.modified_ensemble_smoother),
    ):
        archive = ref.write_archive(filtered, tmp_path / "run.nc", overwrite=True)
        mean, variance = smooth_archive(archive, gamma=0.6, lag=lag)
        expected = smoother(filtered, 0.6, lag=lag)
        assert_close(mean, expected.mean)
        assert_close(
            np.nan_to_num(variance, nan=-1), np.where(expected.variance < 0, -1, expected.variance)
        )


@pytest.mark.parametrize("name", CYCLING)
def test_the_engine_smooths_every_cycling_method_once_a_window(tmp_path, name):
    result = CYCLING[name]()
    smoothed, _ = smooth_archive(ref.write_archive(result, tmp_path / "run.nc"), gamma=0.5)
    mean, increments = result.mean[:: result.window], result.increments[:: result.window]
    later = [sum(0.5**i * one for i, one in enumerate(increments[k + 1 :], 1)) for k in range(2)]
    assert np.abs(later).max() > 0.01
    assert_close(smoothed[:2], mean[:2] + later)


def test_archive_holds_the_run(tmp_path):
    result = ref.etkf(LINEAR, 5, np.random.default_rng(0))
    archive = ref.write_archive(result, tmp_path / "run.nc", times=[1, 2, 4])
    with xr.open_dataset(archive.path) as file:
        assert file.attrs["resmooth_reference_archive_version"] == 1
        assert file.analysis_members.dims == ("time", "run", "member", "variable")
        assert list(file.time) == [1, 2, 4]
        assert_close(file.truth, LINEAR.truth[[1, 2, 4]], 0)
        assert_close(file.analysis, result.mean[[1, 2, 4]], 0)
        assert_close(file.analysis - file.forecast, file.increment, 0)
        for stage in ("analysis", "forecast"):
            assert_close(file[f"{stage}_members"].mean("member"), file[stage])
            assert_close(file[f"{stage}_members"].var("member", ddof=1), file[f"{stage}_variance"])


def test_what_would_mislead_is_not_written(tmp_path):
    filtered, path = ref.kalman_filter(LINEAR), tmp_path / "run.nc"
    for message, result, options in (
        ("not a smoother's", ref.rts_smoother(filtered), {}),
        ("skip an increment", filtered, {"times": [1, 4]}),
        ("not the end of a window", ref.four_d_var(LINEAR, window=2), {"times": [1, 2]}),
        ("1 of 2 runs", replace(filtered, mean=filtered.mean * [[1], [np.nan]]), {}),
    ):
        with pytest.raises(InputError, match=message):
            ref.write_archive(result, path, **options)
    assert not list(tmp_path.iterdir())
    path.write_text("mine")
    with pytest.raises(InputError, match="overwrite=True"):
        ref.write_archive(filtered, path)
    assert path.read_text() == "mine"
