import numpy as np
import pytest

from reference.linear_cases import (
    SIZE,
    assert_close,
    assert_is_posterior,
    linear_system,
    with_noise_times,
)
from resmooth import reference as ref

CHANGING = [
    sites and ref.Network(sites, 0.5) for sites in ([0, 1], [1, 2, 3], [3, 1], None, [2], [0, 2])
]
CASES = {
    "fixed": {"networks": [ref.Network([[1, 2, 0, 1], [0, 1, -1, 0]], [[1, 0.3], [0.3, 2]])] * 6},
    "changing": {"networks": CHANGING, "runs": 2},
    "matrix": {"counts": (2,) * 6, "noise_correlation": [[0.5, 0.3], [-0.2, 0.7]]},
}


def coloured(name, perfect):
    return linear_system(5, perfect=perfect, **{"noise_correlation": 0.8} | CASES[name])


def seik(system, **options):
    return ref.seik(system, SIZE + 1, np.random.default_rng(0), exact_sampling=True, **options)


def test_brute_force_uses_the_stationary_time_covariance():
    network, y = ref.Network([0], 1.0), np.array([1.0, 3.0, -2.0])
    system = ref.System(
        ref.LinearModel([[1.0]]),
        [ref.Observation(network, value) for value in y],
        mean=[0],
        covariance=2,
        noise_correlation=0.8,
    )
    R = 0.8 ** np.abs(np.subtract.outer(range(3), range(3))) / (1 - 0.8**2)
    assert_close(ref.posterior(system).mean, 2 * np.linalg.solve(2 + R, y).sum())


def test_twin_noise_is_linked_only_where_a_site_repeats():
    networks = [ref.Network([0, 1], 1.0), ref.Network([2, 0], 1.0)]
    system = ref.twin_experiment(
        ref.LinearModel(np.eye(3)),
        networks,
        np.random.default_rng(0),
        mean=np.zeros(3),
        covariance=0,
        noise_correlation=0.6,
        runs=40_000,
    )
    expected = np.diag([1, 1, 0.64, 1]) / 0.64
    expected[0, 3] = expected[3, 0] = 0.6 / 0.64
    assert_close(np.cov(np.hstack([one.values for one in system.observations]).T), expected, 0.04)


@pytest.mark.parametrize("perfect", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_both_kalman_forms_are_the_posterior(name, perfect):
    system = coloured(name, perfect)
    ahead = ref.coloured_kalman_filter(system, one_step_ahead=True)
    assert_is_posterior(ref.coloured_kalman_filter(system), lag=0)
    assert_is_posterior(ahead, lag=0)
    assert_is_posterior(ahead.details["smoothed"], lag=1)
    assert np.abs(ahead.mean - ref.kalman_filter(system).mean).max() > 0.01


@pytest.mark.parametrize("ahead", [False, True])
def test_without_correlation_they_are_the_kalman_filter(ahead):
    system = linear_system(0)
    ours, plain = (
        ref.coloured_kalman_filter(system, one_step_ahead=ahead),
        ref.kalman_filter(system),
    )
    assert_close(ours.mean, plain.mean)
    assert_close(ours.covariance, plain.covariance)


@pytest.mark.parametrize("update", ["seik", "transform"])
@pytest.mark.parametrize("is_coloured", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_seik_is_exact_but_its_osa_form_halves_r(name, is_coloured, update):
    system, options = coloured(name, True), {"coloured": is_coloured, "update": update}
    assumed = system if is_coloured else system.replace(noise_correlation=0)
    ahead = seik(system, one_step_ahead=True, **options)
    stopped = seik(system, one_step_ahead=True, second_update=False, **options)
    assert_is_posterior(seik(system, **options), lag=0, system=assumed)
    assert_is_posterior(stopped, lag=0, system=assumed)
    assert_is_posterior(ahead, lag=0, system=with_noise_times(assumed, 0.5))
    assert np.abs(ahead.mean - stopped.mean).max() > 0.01


def test_inflating_the_smoothed_ensemble_is_an_inflated_filter():
    system = linear_system(0, perfect=True, counts=(2,))
    options = {"one_step_ahead": True, "second_update": False, "inflation": 1.5}
    expected = ref.extended_kalman_filter(system, inflation=1.5).mean
    assert_close(seik(system, **options).mean, expected)
    assert np.abs(seik(system, inflate_smoothed=False, **options).mean - expected).max() > 0.01


def test_local_filter_gains_from_modelling_the_correlation_on_a_changing_network():
    rng, model = np.random.default_rng(0), ref.Lorenz96(steps=2)
    networks = [ref.Network(np.sort(rng.choice(40, 36, replace=False)), 1.0) for _ in range(100)]
    mean = model.trajectory(rng.standard_normal(40), 100)[-1]
    system = ref.twin_experiment(
        model, networks, rng, mean=mean, covariance=1, noise_correlation=0.8
    )
    options = {"localisation": ref.Localisation.ring(40, 4, taper="box"), "inflation": 1.3}
    white, aware = (
        ref.rmse(ref.seik(system, 20, rng, coloured=flag, **options).mean, system.truth)
        for flag in (False, True)
    )
    assert aware < 0.85 * white
