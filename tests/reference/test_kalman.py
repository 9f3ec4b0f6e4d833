import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy.optimize import minimize

from reference.linear_cases import (
    SIZE,
    assert_close,
    assert_is_posterior,
    linear_system,
    lorenz96_system,
    random_covariance,
    settled_error,
)
from resmooth import reference as ref

SMOOTHERS = {
    "sequential": lambda system: ref.fixed_interval_smoother(ref.kalman_filter(system)),
    "rts": lambda system: ref.rts_smoother(ref.kalman_filter(system)),
    "two-filter": lambda system: ref.two_filter_smoother(ref.kalman_filter(system)),
    "joint": ref.joint_smoother,
    "joint sequential": lambda system: ref.joint_smoother(system, sequential=True),
}


@pytest.fixture(params=range(12))
def system(request):
    seed = request.param
    return linear_system(seed, perfect=seed % 2 == 1, runs=3 if seed % 3 == 0 else None)


def test_filter_is_the_posterior_so_far(system):
    assert_is_posterior(ref.kalman_filter(system), lag=0)


@pytest.mark.parametrize("name", SMOOTHERS)
def test_smoother_is_the_posterior(system, name):
    assert_is_posterior(SMOOTHERS[name](system))


@pytest.mark.parametrize("lag", [0, 2, 99])
def test_fixed_lag_smoother_is_the_posterior_to_its_lag(system, lag):
    assert_is_posterior(ref.fixed_lag_smoother(ref.kalman_filter(system), lag), lag)


@pytest.mark.parametrize("name", SMOOTHERS)
def test_smoother_without_observations_is_the_prior(name):
    assert_is_posterior(SMOOTHERS[name](linear_system(0, counts=(0, 0))))


@pytest.mark.parametrize("seed", range(5))
def test_filter_rts_and_brute_force_agree_with_filterpy(seed):
    system = linear_system(seed, counts=(2, 2, 0, 2, 2, 2))
    theirs = KalmanFilter(SIZE, 2)
    theirs.x, theirs.P = system.mean.copy(), system.covariance.matrix.copy()
    means, covariances = [theirs.x.copy()], [theirs.P.copy()]
    noises = [system.model_noise_matrix(k) for k in range(1, 7)]
    for one, matrix, noise in zip(system.observations, system.model.matrix, noises, strict=True):
        theirs.predict(F=matrix, Q=noise)
        if one:
            theirs.update(one.values, one.network.noise.matrix, one.network.jacobian(theirs.x))
        means.append(theirs.x.copy())
        covariances.append(theirs.P.copy())
    smoothed = theirs.rts_smoother(
        np.array(means), np.array(covariances), [None, *system.model.matrix], [None, *noises]
    )
    filtered = ref.kalman_filter(system)
    assert_close(filtered.mean, means)
    for ours in (ref.rts_smoother(filtered), ref.posterior(system)):
        assert_close(ours.mean, smoothed[0])
        assert_close(ours.covariance, smoothed[1])


def test_rts_copes_with_a_singular_forecast_covariance():
    system = linear_system(1, perfect=True).replace(covariance=[1.0, 2.0, 0.0, 0.0])
    assert_is_posterior(ref.rts_smoother(ref.kalman_filter(system)))


def test_rts_does_not_depend_on_units():
    system, units = linear_system(2), np.array([1e-8, 1.0, 1e6, 1.0])
    squared = np.outer(units, units)
    rescaled = ref.System(
        ref.LinearModel(units[:, None] * system.model.matrix / units),
        [
            one
            and ref.Observation(
                ref.Network(one.network.jacobian(units) / units, one.network.noise.matrix),
                one.values,
            )
            for one in system.observations
        ],
        mean=units * system.mean,
        covariance=squared * system.covariance.matrix,
        model_noise=[squared * system.model_noise_matrix(k) for k in range(1, 7)],
    )
    smoothed = ref.rts_smoother(ref.kalman_filter(rescaled))
    assert_close(smoothed.mean / units, ref.posterior(system).mean)


def test_extended_smoothers_agree_stay_positive_and_beat_their_filter():
    rng, network = np.random.default_rng(0), ref.Network([0], 4.0)
    system = ref.twin_experiment(
        ref.Lorenz63(steps=5), [network] * 150, rng, mean=[5, 5, 5], covariance=4, runs=4
    )
    filtered = ref.extended_kalman_filter(system, blend=0.05, static_covariance=[1.35, 3.76, 3.26])
    rts, sequential = ref.rts_smoother(filtered), ref.fixed_interval_smoother(filtered)
    assert_close(rts.mean, sequential.mean, 1e-8)
    assert_close(rts.covariance, sequential.covariance, 1e-8)
    assert rts.variance.min() > 0
    assert settled_error(rts) < 0.8 * settled_error(filtered)


def test_blend_and_inflation_follow_their_formula():
    system, static = linear_system(3), random_covariance(np.random.default_rng(0), SIZE)
    blended = ref.extended_kalman_filter(system, inflation=1.5, blend=0.2, static_covariance=static)
    plain = ref.kalman_filter(system).forecast.covariance[1]
    assert_close(blended.forecast.covariance[1], 0.8 * 1.5 * plain + 0.2 * static)
    whole = ref.extended_kalman_filter(system, blend=1, static_covariance=static)
    assert_close(whole.mean, ref.optimal_interpolation(system, static).mean)


def test_optimal_interpolation_minimises_the_3d_var_cost():
    system, static = linear_system(4), random_covariance(np.random.default_rng(0), SIZE)
    result, y = ref.optimal_interpolation(system, static), system.observation(2)

    def cost(x):
        change, misfit = x - result.forecast.mean[2], y.values - y.network.observe(x)
        background = change @ np.linalg.solve(static, change)
        return background + misfit @ np.linalg.solve(y.network.noise.matrix, misfit)

    assert_close(result.mean[2], minimize(cost, np.zeros(SIZE), tol=1e-10).x, 1e-5)


def test_covariance_localisation_confines_filter_and_smoothers():
    system = lorenz96_system(0, 3)
    system = system.replace(observations=[None, None, ref.Observation(ref.Network([20], 1.0), [0])])
    taper = ref.Localisation.ring(40, 1.5)
    filtered = ref.extended_kalman_filter(system, covariance_localisation=taper)
    smoothed = ref.fixed_interval_smoother(filtered)
    for change in (filtered.increments[3], smoothed.mean[0] - filtered.mean[0]):
        assert list(np.flatnonzero(change)) == [18, 19, 20, 21, 22]


def test_covariance_decay_of_a_scalar_observed_once():
    observations = [None] * 4 + [ref.Observation(ref.Network([0], 1.0), [1.0])]
    system = ref.System(
        ref.LinearModel([[0.8]]), observations, mean=[0], covariance=1, model_noise=1 - 0.8**2
    )
    assert_close(ref.covariance_decay(ref.kalman_filter(system), 3)[:, 0], 0.8 ** np.arange(4))
