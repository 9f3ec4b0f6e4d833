"""Random linear systems, and the brute-force answers for them."""

import numpy as np

from resmooth import reference as ref

SIZE, CYCLES = 4, 6


def random_covariance(rng, size):
    root = rng.standard_normal((size, size))
    return root @ root.T / size + 0.2 * np.eye(size)


def random_matrices(rng, count, size=SIZE):
    """Not symmetric, and far enough from singular for a perfect model to be run backwards."""
    left, right = np.linalg.qr(rng.standard_normal((2, count, size, size))).Q
    return left * rng.uniform(0.6, 1.3, (count, 1, size)) @ right


def linear_system(seed, *, perfect=False, counts=(2, 2, 0, 1, 3, 2), runs=None, **more):
    """By default the number of observations changes, and one cycle has none."""
    rng = np.random.default_rng(seed)
    networks = [
        ref.Network(rng.standard_normal((count, SIZE)), random_covariance(rng, count))
        if count
        else None
        for count in counts
    ]
    return ref.twin_experiment(
        ref.LinearModel(random_matrices(rng, len(counts))),
        more.pop("networks", networks),
        rng,
        mean=rng.standard_normal(SIZE),
        covariance=random_covariance(rng, SIZE),
        model_noise=None if perfect else [random_covariance(rng, SIZE) for _ in counts],
        runs=runs,
        **more,
    )


def with_noise_times(system, factor):
    return system.replace(
        observations=[
            one
            and ref.Observation(
                one.network.with_noise(factor * one.network.noise.matrix), one.values
            )
            for one in system.observations
        ]
    )


def lorenz96_system(seed, cycles, *, runs=None, model=None, variance=1.0):
    rng, model = np.random.default_rng(seed), model or ref.Lorenz96()
    mean = model.trajectory(8 + rng.standard_normal(model.size), 100)[-1]
    networks = [ref.Network(np.arange(model.size), variance)] * cycles
    return ref.twin_experiment(model, networks, rng, mean=mean, covariance=1.0, runs=runs)


def settled_error(result, discarded=50):
    return ref.rmse(result.mean[discarded:], result.system.truth[discarded:]).mean()


def covariance_of(result):
    if result.covariance is not None:
        return result.covariance
    anomalies = result.members - result.members.mean(axis=-2, keepdims=True)
    return anomalies.mT @ anomalies / (anomalies.shape[-2] - 1)


def assert_close(actual, expected, tolerance=1e-9):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


def assert_is_posterior(result, lag=None, *, system=None, times=None, tolerance=1e-9):
    """At each time k, the mean and covariance are those given the observations to k + lag."""
    system = system or result.system
    for k in range(system.cycles + 1) if times is None else times:
        exact = ref.posterior(system, until=None if lag is None else min(k + lag, system.cycles))
        assert_close(result.mean[k], exact.mean[k], tolerance)
        assert_close(covariance_of(result)[k], exact.covariance[k], tolerance)
        assert_close(result.variance[k], exact.variance[k], tolerance)
