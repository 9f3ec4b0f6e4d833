import numpy as np
import pytest

from reference.linear_cases import (
    SIZE,
    assert_close,
    assert_is_posterior,
    covariance_of,
    linear_system,
    lorenz96_system,
    settled_error,
)
from resmooth import reference as ref
from resmooth.reference.ensembles.weights import transform_weights

EXACT = {"exact_sampling": True}


def rng():
    return np.random.default_rng(1)


@pytest.fixture(params=range(8))
def case(request):
    """N = n + 1 for a perfect model; with model noise, enough members to keep it uncorrelated."""
    seed, perfect = request.param, request.param % 2 == 0
    system = linear_system(seed, perfect=perfect, runs=2 if seed % 3 == 0 else None)
    return system, SIZE + 1 if perfect else 40, rng()


@pytest.mark.parametrize("options", [{}, {"rotate": True}, {"update": "seik"}])
def test_etkf_is_the_kalman_filter(options):
    system = linear_system(0, perfect=True, runs=2)
    assert_is_posterior(ref.etkf(system, SIZE + 1, rng(), **EXACT, **options), lag=0)


@pytest.mark.parametrize("lag", [None, 0, 3])
def test_enks_is_the_posterior_to_its_lag(case, lag):
    smoothed = ref.enks(*case, lag=lag, **EXACT)
    assert_is_posterior(smoothed, lag)
    assert_is_posterior(smoothed.filtered, lag=0)


def test_no_cost_smoother_is_the_posterior_at_lag_one(case):
    assert_is_posterior(ref.no_cost_smoother(*case, **EXACT), lag=1)


@pytest.mark.parametrize("sequential", [False, True])
def test_ensemble_smoother_is_the_posterior(case, sequential):
    assert_is_posterior(ref.ensemble_smoother(*case, sequential=sequential, **EXACT))


def test_ensemble_rts_is_the_posterior_and_the_enks_member_by_member(case):
    enks = ref.enks(*case, **EXACT)
    rts = ref.ensemble_rts_smoother(enks.filtered)
    assert_is_posterior(rts, tolerance=1e-7)
    assert_close(rts.members, enks.members, 1e-7)


@pytest.mark.parametrize("options", [{}, {"rotate": True}, {"update": "stochastic"}])
def test_ensemble_rts_is_the_enks_on_a_nonlinear_model_with_few_members(options):
    enks = ref.enks(lorenz96_system(0, 8), 10, rng(), inflation=1.1, **options)
    assert_close(ref.ensemble_rts_smoother(enks.filtered).members, enks.members, 1e-7)


def test_4d_etkf_is_the_posterior_to_each_windows_end(case):
    result = ref.letkf_4d(*case, window=4, **EXACT)
    assert list(result.window_ends) == [0, 4, 6]
    assert_is_posterior(result, lag=0, times=[4, 6])
    assert_is_posterior(result, lag=2, times=[2])


@pytest.mark.parametrize("observations", [3, 12])
def test_weights_are_hunts_with_inflation_inside_them(observations):
    Y, d, rho = rng().standard_normal((6, observations)), rng().standard_normal(observations), 1.3
    Y -= Y.mean(axis=0)
    w, W = (np.sqrt(rho) * one for one in transform_weights(np.sqrt(rho) * Y, d))
    Pw = np.linalg.inv(5 * np.eye(6) / rho + Y @ Y.T)
    assert_close(w, Pw @ Y @ d)
    assert_close(W @ W, 5 * Pw)
    assert_close(W, W.T)
    assert_close(W.sum(axis=1), np.sqrt(rho))


def test_inflation_multiplies_the_covariance_where_it_is_told_to():
    case = linear_system(0, perfect=True), 5
    plain = ref.etkf(*case, rng(), **EXACT)
    before = ref.etkf(*case, rng(), inflation=1.5, **EXACT)
    after = ref.etkf(*case, rng(), inflation=1.5, inflate="analysis", **EXACT)
    assert_close(before.forecast.variance[1], 1.5 * plain.forecast.variance[1])
    assert_close(after.variance[1], 1.5 * plain.variance[1])
    assert_close(
        covariance_of(before), ref.extended_kalman_filter(case[0], inflation=1.5).covariance
    )


def test_stochastic_enkf_tends_to_the_kalman_filter():
    system = linear_system(0, runs=30)
    result, exact = ref.enkf(system, 300, rng()), ref.kalman_filter(system)
    assert np.sqrt(((result.mean - exact.mean) ** 2 / exact.variance).mean()) < 0.15
    assert_close((result.variance / exact.variance).mean(axis=1), 1, 0.06)


@pytest.mark.parametrize("update", ["transform", "stochastic", "seik"])
def test_local_analysis_with_every_observation_at_weight_one_is_the_global_one(update):
    system, everything = lorenz96_system(0, 5, runs=2), ref.Localisation.ring(40, 20, taper="box")
    local = ref.letkf(system, 10, rng(), localisation=everything, update=update)
    assert_close(local.members, ref.etkf(system, 10, rng(), update=update).members)


def test_letkf_is_a_kalman_update_at_each_point_with_tapered_precision():
    system = lorenz96_system(1, 1, variance=0.5)
    result = ref.letkf(system, 8, rng(), localisation=ref.Localisation.ring(40, 2.0))
    xf, Pf = result.forecast.mean[1], np.cov(result.forecast.members[1].T)
    for i in range(40):
        taper = ref.gaspari_cohn(np.abs((np.arange(40) - i + 20) % 40 - 20) / 2)
        near = taper > 0
        gain = np.linalg.solve(Pf[near][:, near] + np.diag(0.5 / taper[near]), Pf[near, i])
        assert_close(result.increments[1, i], gain @ (system.observation(1).values - xf)[near])
        assert_close(result.variance[1, i], Pf[i, i] - gain @ Pf[near, i])


def test_covariance_localisation_is_the_kalman_update_with_a_tapered_covariance():
    system = lorenz96_system(1, 1, variance=0.5)
    result = ref.enkf(system, 8, rng(), covariance_localisation=ref.Localisation.ring(40, 3))
    distance = np.abs((np.subtract.outer(np.arange(40), np.arange(40)) + 20) % 40 - 20)
    Pf = ref.gaspari_cohn(distance / 3) * np.cov(result.forecast.members[1].T)
    d = system.observation(1).values - result.forecast.mean[1]
    assert_close(result.increments[1], Pf @ np.linalg.solve(Pf + 0.5 * np.eye(40), d))


@pytest.mark.parametrize(
    "options",
    [
        {"localisation": ref.Localisation.ring(40, 6, taper="box"), "inflation": 1.06},
        {
            "covariance_localisation": ref.Localisation.ring(40, 4),
            "update": "stochastic",
            "inflation": 1.15,
        },
    ],
)
def test_localised_enks_tracks_lorenz96_with_ten_members_and_beats_its_filter(options):
    smoothed = ref.enks(lorenz96_system(2, 200), 10, rng(), lag=5, **options)
    assert settled_error(smoothed.filtered) < 0.35
    assert settled_error(smoothed) < 0.9 * settled_error(smoothed.filtered)


def test_gaspari_cohn_has_its_known_values():
    assert_close(
        ref.gaspari_cohn([0, 1, -1, 1 + 1e-12, 2 - 1e-6, 2, 9]), [1, *[5 / 24] * 3, 0, 0, 0]
    )


def test_box_includes_its_edge_and_wraps_only_cyclic_axes():
    positions = [(y, x) for y in range(4) for x in range(4)]
    box = ref.Localisation(positions, 1, taper="box", period=[np.inf, 4])
    assert list(np.flatnonzero(box.to_observations(np.array([0]), np.array([0])))) == [0, 1, 3, 4]


def test_members_may_be_given_and_left_unkept():
    system, start = lorenz96_system(0, 3), rng().standard_normal((5, 40))
    kept, unkept = (
        ref.etkf(system, start, rng()),
        ref.etkf(system, start, rng(), keep_members=False),
    )
    assert_close(kept.members[0], start)
    assert_close(unkept.variance, kept.members.var(axis=1, ddof=1))
    assert unkept.members is None
