import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import least_squares

from reference.linear_cases import (
    SIZE,
    assert_close,
    linear_system,
    lorenz96_system,
    random_covariance,
    random_matrices,
)
from resmooth import reference as ref
from resmooth.reference.variational.minimiser import Window

MINIMISERS = [
    ref.Minimiser(outer_loops=1, solver=solver, quasi_static=quasi_static)
    for solver in ("direct", "adjoint")
    for quasi_static in (False, True)
]


def lorenz63(cycles, steps=8, runs=None, network=None):
    network, rng = network or ref.Network([0, 1, 2], 2.0), np.random.default_rng(0)
    return ref.twin_experiment(
        ref.Lorenz63(steps=steps), [network] * cycles, rng, mean=[1, 2, 20], covariance=2, runs=runs
    )


@pytest.mark.parametrize("minimiser", MINIMISERS)
@pytest.mark.parametrize("runs", [None, 3])
def test_one_outer_loop_is_the_posterior_mean(minimiser, runs):
    system = linear_system(0, perfect=True, runs=runs)
    result, exact = ref.four_d_var(system, window=6, minimiser=minimiser), ref.posterior(system)
    assert_close(result.details["window_starts"][0], exact.mean[0])
    assert_close(result.mean[1:], exact.mean[1:])
    assert_close(result.mean[-1], ref.kalman_filter(system).mean[-1])


@pytest.mark.parametrize("minimiser", MINIMISERS)
def test_windows_of_one_cycle_are_optimal_interpolation(minimiser):
    system, B = linear_system(1, perfect=True), random_covariance(np.random.default_rng(0), SIZE)
    M = system.model.matrix[0]
    system = system.replace(model=ref.LinearModel(M))
    result = ref.four_d_var(system, window=1, background_covariance=B, minimiser=minimiser)
    expected = ref.optimal_interpolation(system, M @ B @ M.T)
    assert_close(result.mean, expected.mean)
    assert_close(result.increments, expected.increments)


def test_gradient_matches_finite_differences():
    network = ref.Network(lambda x: [x[0] * x[1], x[2]], [[4.0, 1.0], [1.0, 2.0]])
    system, rng = lorenz63(4, network=network), np.random.default_rng(0)
    window, c = (
        Window(system, 0, 4, system.mean, rng.standard_normal((2, 3))),
        np.array([0.3, -0.2]),
    )

    def cost(c):
        return window.cost(c, window.trajectory(c))

    differences = [(cost(c + step) - cost(c - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(window.gradient(c, window.trajectory(c)), differences, rtol=1e-6)


@pytest.mark.parametrize("solver", ["direct", "adjoint"])
def test_nonlinear_minimum_is_scipys(solver):
    system = lorenz63(4)
    observed = np.array([one.values for one in system.observations])

    def residuals(x):
        return np.r_[x - system.mean, (system.model.trajectory(x, 4)[1:] - observed).ravel()]

    minimiser = ref.Minimiser(outer_loops=30, solver=solver, tolerance=1e-13)
    found = ref.four_d_var(system, window=4, minimiser=minimiser).details["window_starts"][0]
    assert_close(found, least_squares(residuals, system.mean, ftol=1e-14, xtol=1e-14).x, 1e-5)


@pytest.mark.parametrize("extension", [1, 2])
def test_quasi_static_minimisation_escapes_secondary_minima(extension):
    system = lorenz63(8, steps=25, runs=30)
    plain, gradual = (
        ref.four_d_var(
            system, window=8, minimiser=ref.Minimiser(quasi_static=flag, extension=extension)
        )
        for flag in (False, True)
    )
    assert (
        ref.rmse(gradual.mean, system.truth).mean()
        < 0.5 * ref.rmse(plain.mean, system.truth).mean()
    )


def forced_linear():
    rng = np.random.default_rng(0)
    M, G = random_matrices(rng, 1, 3)[0], rng.standard_normal((3, 2))
    H, y, guess = rng.standard_normal((2, 3)), *rng.standard_normal((2, 4, 2))
    model = ref.LinearModel(np.block([[M, G], [np.zeros((2, 3)), np.eye(2)]]))
    observations = [
        ref.Observation(ref.Network(np.pad(H, ((0, 0), (0, 2))), 0.5), one) for one in y
    ]
    return ref.System(model, observations, mean=[1, 2, 3, 0, 0], covariance=1), M, G, H, y, guess


@pytest.mark.parametrize("minimiser", MINIMISERS)
def test_flux_control_is_the_posterior_with_fluxes_as_extra_states(minimiser):
    system, M, G, H, y, guess = forced_linear()
    F = [[2.0, 0.5], [0.5, 1.0]]
    matrices = np.array([block_diag(M, np.eye(8))] * 4)
    for k in range(4):
        matrices[k, :3, 3 + 2 * k : 5 + 2 * k] = G
    enlarged = ref.System(
        ref.LinearModel(matrices),
        [ref.Observation(ref.Network(np.pad(H, ((0, 0), (0, 8))), 0.5), one) for one in y],
        mean=[1, 2, 3, *guess.ravel()],
        covariance=block_diag(3 * np.eye(3), *[F] * 4),
    )
    options = {"flux_covariance": F, "background_covariance": 3, "minimiser": minimiser}
    result = ref.flux_control(system, window=4, first_guess=guess, **options)
    exact = ref.posterior(enlarged).mean
    assert_close(result.mean[1:, :3], exact[1:, :3])
    assert_close(result.mean[1:, 3:].ravel(), exact[0, 3:])


def test_flux_control_with_no_flux_variance_is_ocean_only_4d_var():
    system, M, G, H, y, guess = forced_linear()
    ocean = ref.FunctionModel(lambda x, k: M @ x + G @ guess[k - 1], 3, jacobian=lambda x, k: M)
    observations = [ref.Observation(ref.Network(H, 0.5), one) for one in y]
    alone = ref.four_d_var(ref.System(ocean, observations, mean=[1, 2, 3], covariance=3), window=3)
    options = {"first_guess": guess, "flux_covariance": 0, "background_covariance": 3}
    assert_close(ref.flux_control(system, window=3, **options).mean[:, :3], alone.mean)


@pytest.mark.parametrize("rank", [2, SIZE])
@pytest.mark.parametrize("runs", [None, 2])
def test_hybrid_is_the_kalman_filter_at_every_windows_end(rank, runs):
    basis = np.random.default_rng(0).standard_normal((rank, SIZE))
    system = linear_system(2, perfect=True, runs=runs).replace(covariance=basis.T @ basis)
    result, exact = ref.hybrid_4d_var(system, window=2, basis=basis), ref.kalman_filter(system)
    assert_close(result.mean[::2], exact.mean[::2])
    assert_close(result.variance[::2], exact.variance[::2])
    for end in (2, 4, 6):
        shorter = system.replace(observations=system.observations[:end], truth=None)
        root = ref.hybrid_4d_var(shorter, window=2, basis=basis).details["basis"]
        assert_close(
            np.broadcast_to(root.mT @ root, exact.covariance[end].shape), exact.covariance[end]
        )


def test_hybrid_with_forgetting_beats_static_4d_var_on_lorenz96():
    system, minimiser = lorenz96_system(0, 200), ref.Minimiser(outer_loops=2)
    static = ref.four_d_var(system, window=4, background_covariance=0.1, minimiser=minimiser)
    hybrid = ref.hybrid_4d_var(system, window=4, forgetting=0.8, minimiser=minimiser)
    errors = [ref.rmse(one.mean[40::4], system.truth[40::4]) for one in (hybrid, static)]
    assert errors[0] < 0.8 * errors[1] < 0.4


def test_eofs_their_quality_and_the_nmc_covariance():
    states = np.random.default_rng(0).standard_normal((30, 4)) * [5, 3, 1, 0.1]
    whole, values = (
        ref.eof_basis(states, 4, scale=[1, 2, 3, 4]),
        np.linalg.eigvalsh(np.cov(states.T)),
    )
    assert_close(whole.T @ whole, np.cov(states.T))
    assert_close(
        ref.basis_quality(ref.eof_basis(states, 2), states), values[2:].sum() / values.sum()
    )
    assert_close(ref.nmc_covariance(3 * states, states), 2 * np.cov(states.T))
