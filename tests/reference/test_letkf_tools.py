import numpy as np
import pytest

from reference.linear_cases import (
    SIZE,
    assert_close,
    assert_is_posterior,
    linear_system,
    lorenz96_system,
    random_covariance,
    settled_error,
    with_noise_times,
)
from resmooth import reference as ref

STANDARD = {"localisation": ref.Localisation.ring(40, 6, taper="box"), "inflation": 1.06}
OUTER_LOOPS = [ref.running_in_place, ref.quasi_outer_loop]


def rng():
    return np.random.default_rng(1)


@pytest.mark.parametrize("method", OUTER_LOOPS)
@pytest.mark.parametrize("stop", [{"analyses": 1}, {"threshold": 1e9}])
def test_one_analysis_is_the_letkf(method, stop):
    system = lorenz96_system(0, 1)
    result = method(system, 10, rng(), **stop, **STANDARD)
    assert_close(result.members, ref.letkf(system, 10, rng(), **STANDARD).members)
    assert result.details["analyses"][1] == 1


@pytest.mark.parametrize("method", OUTER_LOOPS)
@pytest.mark.parametrize("passes", [2, 5])
def test_j_passes_are_a_filter_with_r_over_j(method, passes):
    system = linear_system(0, perfect=True, runs=2)
    options = {"analyses": passes, "threshold": -np.inf, "jitter": 0, "exact_sampling": True}
    result = method(system, SIZE + 1, rng(), **options)
    assert_is_posterior(result, lag=0, system=with_noise_times(system, 1 / passes))


def test_fixed_anomalies_repeat_the_first_gain():
    system = linear_system(0, perfect=True, counts=(2,))
    options = {"analyses": 2, "threshold": -np.inf, "jitter": 0, "exact_sampling": True}
    result = ref.quasi_outer_loop(system, SIZE + 1, rng(), fixed_anomalies=True, **options)
    once = ref.kalman_filter(system)
    again = system.replace(mean=np.linalg.solve(system.model.matrix[0], once.mean[1]))
    assert_close(result.mean[1], ref.kalman_filter(again).mean[1])


def test_runs_stop_iterating_independently():
    system = linear_system(3, perfect=True, runs=6)
    start, options = rng().standard_normal((5, SIZE)), {"threshold": 0.05, "jitter": 0}
    together = ref.running_in_place(system, start, rng(), **options)
    assert np.ptp(together.details["analyses"], axis=1).any()
    for run in range(6):
        own = [one and ref.Observation(one.network, one.values[run]) for one in system.observations]
        alone = ref.running_in_place(
            system.replace(observations=own, truth=None), start, rng(), **options
        )
        assert_close(together.mean[:, run], alone.mean)


@pytest.mark.parametrize("norm", [np.diag([1.0, 0, 1, 0]), random_covariance(rng(), SIZE)])
def test_impacts_sum_to_the_change_in_forecast_error(norm):
    system = linear_system(0, perfect=True, runs=2)
    filtered, truth = ref.etkf(system, 4, rng(), inflation=1.2), system.truth[5]
    M = system.model.matrix[4] @ system.model.matrix[3] @ system.model.matrix[2]
    e1, e0 = filtered.mean[2] @ M.T - truth, filtered.forecast.mean[2] @ M.T - truth
    impact = ref.observation_impact(filtered, 2, 3, verification=truth, norm=norm)
    assert_close(impact.sum(axis=-1), np.vecdot(e1 @ norm, e1) - np.vecdot(e0 @ norm, e0))


def test_localised_impact_comes_only_from_observations_near_the_region():
    filtered = ref.letkf(lorenz96_system(0, 3), 10, rng(), **STANDARD)
    near = ref.Localisation.ring(40, 1, taper="box")
    impact = ref.observation_impact(filtered, 1, 1, norm=np.eye(40)[0], localisation=near)
    assert list(np.flatnonzero(impact)) == [0, 1, 39]


def test_innovation_statistics_of_a_correct_kalman_filter():
    system = linear_system(0, runs=40_000, counts=(2, 2))
    filtered, y = ref.kalman_filter(system), system.observation(2)
    H, R = y.network.jacobian(system.mean[0]), y.network.noise.matrix
    df, da = y.values - filtered.forecast.mean[2] @ H.T, y.values - filtered.mean[2] @ H.T
    S = H @ filtered.forecast.covariance[2, 0] @ H.T + R
    assert_close(df.T @ df / len(df), S, 0.03 * S.max())
    assert_close(da.T @ df / len(df), R, 0.03 * R.max())


def test_adaptive_filter_finds_the_noise_of_each_kind():
    system = lorenz96_system(0, 400)
    stated = ref.Network(np.arange(40), np.tile([4.0, 0.25], 20), kinds=np.arange(40) % 2)
    told = [ref.Observation(stated, one.values) for one in system.observations]
    result = ref.adaptive_filter(system.replace(observations=told), 10, rng(), **STANDARD)
    assert_close(result.details["noise_factor"][200:].mean(axis=0) * [4, 0.25], 1, 0.1)
    assert 1.05 < result.details["inflation"][200:].mean() < 1.25
    assert settled_error(result, 200) < 0.3


def test_adaptive_filter_that_does_not_adapt_is_the_letkf():
    system = lorenz96_system(0, 4, runs=2)
    result = ref.adaptive_filter(system, 10, rng(), rate=0, **STANDARD)
    assert_close(result.members, ref.letkf(system, 10, rng(), **STANDARD).members)


@pytest.mark.parametrize(("stride", "period"), [(1, 40), (4, 40), (3, 40), (4, np.inf)])
def test_interpolated_weights_are_linear_between_the_letkfs(stride, period):
    system = lorenz96_system(0, 1)
    coarse, fine = (
        ref.letkf(
            system, 5, rng(), localisation=ref.Localisation(range(40), 3, period=period, stride=s)
        )
        for s in (stride, 1)
    )
    knots = np.union1d(np.arange(0, 40, stride), [39] if np.isinf(period) else [0])
    assert_close(coarse.members[1][:, knots], fine.members[1][:, knots])
    A = fine.forecast.members[1] - fine.forecast.mean[1]
    d, weights = system.observation(1).values - fine.forecast.mean[1], []
    for knot in knots:
        gap = np.abs(np.arange(40) - knot)
        taper = ref.gaspari_cohn(np.minimum(gap, period - gap) / 3)
        weights.append(np.linalg.solve(4 * np.eye(5) + A * taper @ A.T, A * taper @ d))
    w = [np.interp(range(40), knots, one, period=40) for one in np.transpose(weights)]
    # The mean moves by A w alone only if the new anomalies still sum to zero.
    assert_close(coarse.increments[1], (w * A).sum(axis=0))


def test_weight_interpolation_in_two_dimensions_reproduces_a_plane():
    positions = np.array([(y, x) for y in range(5) for x in range(6)], float)
    matrix = ref.Localisation(positions, 2, stride=2).interpolation
    knots = np.array([(y, x) for y in (0, 2, 4) for x in (0, 2, 4, 5)], float)
    assert_close(matrix @ knots, positions)


def test_constant_model_error_is_recovered_and_removed():
    system, error = lorenz96_system(0, 10), np.sin(np.arange(40))
    biased = ref.FunctionModel(lambda x, k: system.model.advance(x, k) + error, 40)
    bias = ref.Bias.fit(biased.advance(system.truth[:-1], 1), system.truth[1:])
    assert_close(bias.constant, error)
    result = ref.bias_corrected_filter(
        system.replace(model=biased), 10, rng(), bias=bias, **STANDARD
    )
    assert_close(result.members, ref.letkf(system, 10, rng(), **STANDARD).members)


def test_periodic_error_is_recovered_at_the_right_phase():
    times, forecasts = np.arange(1, 41), rng().standard_normal((40, 3))
    errors = 0.5 + np.outer(np.sin(np.pi * times / 2), [1, 2, 3])
    bias = ref.Bias.fit(forecasts, forecasts - errors, period=4, eofs=1)
    assert_close([bias.predict(forecasts[0], k + 400) for k in times], errors)


def test_state_dependent_error_is_recovered():
    sample = rng().standard_normal((50, 3))
    forecasts = 7 + np.linalg.qr(sample - sample.mean(axis=0)).Q * [1, 2, 3]
    errors = 1 + np.outer(forecasts[:, 1], [0.3, 0, -0.2])
    bias = ref.Bias.fit(forecasts, forecasts - errors, modes=3)
    assert_close(bias.predict(forecasts, 1), errors)


@pytest.mark.parametrize("perfect", [False, True])
def test_linear_parameters_are_the_kalman_filter_on_the_enlarged_state(perfect):
    system, forcing = linear_system(0, perfect=perfect), rng().standard_normal((SIZE, 2))
    result = ref.estimate_parameters(
        system,
        50,
        rng(),
        advance=lambda x, parameters, k: system.model.advance(x, k) + parameters @ forcing.T,
        guess=[1, -1],
        covariance=[2, 3],
        exact_sampling=True,
    )
    matrices = [
        np.block([[M, forcing], [np.zeros((2, SIZE)), np.eye(2)]]) for M in system.model.matrix
    ]
    assert_close(result.mean[0], [*system.mean, 1, -1])
    assert_close(result.variance[0], [*system.covariance.variances, 2, 3])
    assert_is_posterior(
        result, lag=0, system=result.system.replace(model=ref.LinearModel(matrices))
    )


def test_a_global_parameter_is_found_by_a_local_filter_and_keeps_its_spread():
    result = ref.estimate_parameters(
        lorenz96_system(0, 200),
        20,
        rng(),
        advance=lambda x, forcing, k: ref.Lorenz96(forcing=forcing).advance(x, k),
        guess=6,
        covariance=1,
        least_sd=0.1,
        localisation=ref.Localisation([*range(40), np.nan], 4, period=40),
        inflation=1.05,
    )
    assert_close(result.mean[100:, 40].mean(), 8, 0.2)
    assert result.forecast.variance[:, 40].min() >= 0.1**2


def test_variable_localisation():
    system, groups = lorenz96_system(0, 1), np.arange(40) % 2
    values, network = system.observation(1).values, ref.Network(np.arange(40), 1.0, kinds=groups)

    def analysed(table, values=values):
        observed = system.replace(observations=[ref.Observation(network, values)])
        local = table and ref.Localisation.by_variable(groups, table)
        return ref.etkf(observed, 10, rng(), localisation=local).increments[1]

    assert_close(analysed([[1, 1], [1, 1]]), analysed(None))
    assert_close(analysed([[1, 1], [0, 0]])[1::2], 0)
    one_way = analysed([[1, 0], [1, 1]])
    assert_close(one_way[::2], analysed(None, np.where(groups, np.nan, values))[::2])
    assert_close(one_way[1::2], analysed(None)[1::2])
