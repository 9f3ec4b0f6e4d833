"""The eddying channel, its filter and its EnKS, which `validate gains` measures the gains by."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

from resmooth import reference as ref
from resmooth.validation.gains import channel
from resmooth.validation.gains.channel import Channel
from resmooth.validation.gains.eddy_twin import FULL, SMALL, reanalyse, write_archive
from resmooth.validation.gains.local_ensemble import Observed, analyse, enks


@pytest.fixture(scope="module")
def ocean():
    model = Channel(*SMALL)
    return model, model.spun_up(40, np.random.default_rng(0))


@pytest.fixture(scope="module")
def twin():
    return reanalyse(15, np.random.default_rng(0), SMALL)


@pytest.mark.parametrize("shape", [SMALL, FULL])
def test_one_sea_lies_between_two_coasts_and_round_three_islands(shape):
    wet = Channel(*shape).wet
    assert (ndimage.label(wet)[1], ndimage.label(~wet)[1]) == (1, 5)


def test_nothing_flows_through_a_coast_or_piles_up(ocean):
    model, state = ocean
    divergence = 0
    for axis, velocity in model.velocities(state[0]).items():
        is_open = model.wet & np.roll(model.wet, -1, axis + 1)
        assert not velocity[:, ~is_open].any()
        assert velocity[0, is_open].std() > 0.3
        divergence += velocity - np.roll(velocity, 1, axis)
    assert abs(divergence).max() < 1e-4
    assert not state[:, :, ~model.wet].any()


def test_heat_is_conserved_without_the_restoring(ocean, monkeypatch):
    model, state = ocean
    monkeypatch.setattr(channel, "_RESTORING", np.zeros(3))
    before, after = state[1], model.advance(state)[1]
    assert abs(after - before).max() > 0.1
    np.testing.assert_allclose(after.sum((1, 2), float), before.sum((1, 2), float), rtol=1e-6)


def test_the_inversion_undoes_finite_differences(ocean):
    model, state = ocean
    stream = state[0].astype(float)
    vorticity = sum(ndimage.correlate1d(stream, [1, -2, 1], axis, mode="wrap") for axis in (1, 2))
    vorticity += np.tensordot(model._stretching, stream, 1)
    found = model._inversion(vorticity * model.wet[..., None])
    np.testing.assert_allclose(found, stream, atol=1e-3)


def test_packing_loses_nothing(ocean):
    model, state = ocean
    np.testing.assert_allclose(model.unpacked(model.packed(state)), state, atol=1e-4)


@pytest.mark.slow
def test_the_filter_beats_a_free_run_from_its_own_start(twin):
    model, state = twin.channel, twin.channel.spun_up(40, np.random.default_rng(0))
    free = []
    for _ in range(25):
        free.append(model.packed(state := model.advance(state))[:, 0, :4])
    truth = twin.truth[:, :, 0]
    assert np.corrcoef(free[10][:, 0], truth[0, :, 0])[0, 1] > 0.9
    filtered, unaided = (
        np.sqrt(np.mean((one - truth) ** 2, axis=(0, 1)))
        for one in (twin.analysis.mean(axis=2), np.array(free[10:]))
    )
    assert (filtered < unaided).all()
    assert filtered[0] < 0.7 * unaided[0]


@pytest.mark.parametrize("stride", [None, 1, 2])
def test_the_filter_and_the_enks_are_the_reference_librarys(stride):
    rng, points, lag = np.random.default_rng(0), 6, 3
    sites, sd = np.array([0, 3, 7, 10]), np.array([0.5, 1, 2, 0.7])
    system = ref.twin_experiment(
        ref.Lorenz96(2 * points),
        [ref.Network(sites, sd**2)] * 8,
        rng,
        mean=rng.normal(2, 3, 2 * points),
        covariance=1,
    )
    # Two neighbouring variables are the two fields of one point.
    if stride:
        theirs = ref.Localisation(np.arange(points).repeat(2), 1.5, period=points, stride=stride)
        ours = ref.Localisation.ring(points, 1.5, stride=stride)
    else:
        theirs, ours = None, ref.Localisation(np.zeros(points), 1)
    expected = ref.enks(system, 5, rng, lag=lag, localisation=theirs, inflation=1.1)
    forecasts, analyses = (
        one.members[1:].reshape(-1, 5, points, 2).swapaxes(1, 2)
        for one in (expected.filtered.forecast, expected.filtered)
    )
    observed = [Observed(sites // 2, sites % 2, one.values, sd) for one in system.observations]
    np.testing.assert_allclose(analyse(forecasts[4], observed[4], ours), analyses[4], atol=1e-10)

    def smoothed(lag, damping):
        return enks(forecasts, analyses, observed, ours, lag, damping).reshape(8, -1)

    np.testing.assert_allclose(smoothed(lag, 1), expected.mean[1:], atol=1e-10)
    np.testing.assert_allclose(smoothed(2, 0.5), (smoothed(1, 1) + smoothed(2, 1)) / 2, atol=1e-10)


def test_the_files_agree_with_each_other_and_with_a_second_run(twin, tmp_path):
    paths = write_archive(tmp_path / "new", 4, np.random.default_rng(0), SMALL)
    files = {name: xr.load_dataset(path) for name, path in paths.items()}
    np.testing.assert_array_equal(
        files["analysis_members"].thetao, twin.gridded(twin.analysis[:4]).thetao
    )
    for stage in ("analysis", "forecast"):
        members = files[f"{stage}_members"].astype(float)
        xr.testing.assert_allclose(members.mean("member"), files[stage], atol=1e-5)
        xr.testing.assert_allclose(members.std("member", ddof=1), files[f"{stage}_sd"], atol=1e-5)
    assert (files["truth"].thetao.notnull().values == twin.channel.wet).all()
    seen = files["assimilated"]
    at = {dim: seen[dim] for dim in ("time", "depth", "lat", "lon")}
    misfits = seen[["zos", "thetao"]] - files["truth"].sel(at, method="nearest", drop=True)
    assert misfits.zos.count() + misfits.thetao.count() == seen.sizes["point"]
    assert misfits.zos.std() == pytest.approx(0.02, rel=0.25)
    assert misfits.thetao.std() < 0.25
