import numpy as np
import pytest
from scipy.integrate import solve_ivp

from reference.linear_cases import assert_close
from resmooth import reference as ref


class Pendulum(ref.RungeKuttaModel):
    size = 2

    def tendency(self, states):
        return np.stack([states[..., 1], -np.sin(states[..., 0])], axis=-1)


MODELS = {
    "linear": ref.LinearModel([[1, 2], [3, 4]]),
    "function": ref.FunctionModel(lambda x, k: np.roll(x, 1) * x[0], 3),
    "subclass": Pendulum(0.1, 3),
    "lorenz63": ref.Lorenz63(steps=5),
    "lorenz96": ref.Lorenz96(steps=3),
    "coupled": ref.CoupledModel(steps=5),
    "forced ocean": ref.ForcedOcean(),
    "shallow water": ref.ShallowWater(8, steps=6, viscosity=500),
}


def draw(model, *shape, seed=0):
    noise = np.random.default_rng(seed).standard_normal((*shape, model.size))
    return noise * np.where(model.rest(), 20, 0.3) if isinstance(model, ref.ShallowWater) else noise


def states_of(model, *shape):
    return draw(model, *shape, seed=1) + (
        model.rest() if isinstance(model, ref.ShallowWater) else 1
    )


@pytest.mark.parametrize("shape", [(), (2,)])
@pytest.mark.parametrize("name", MODELS)
def test_tangent_matches_finite_differences(name, shape):
    model = MODELS[name]
    x, changes = states_of(model, *shape), draw(model, *shape, 4)
    advanced, tangent = model.tangent(x, changes, 1)
    above, below = (model.advance(x[..., None, :] + step * changes, 1) for step in (1e-5, -1e-5))
    assert_close(advanced, model.advance(x, 1), 0)
    assert_close(tangent, (above - below) / 2e-5, 1e-6)


@pytest.mark.parametrize("shape", [(), (2,)])
@pytest.mark.parametrize("name", MODELS)
def test_adjoint_identity(name, shape):
    model = MODELS[name]
    x, u, v = states_of(model, *shape), draw(model, *shape, 2), draw(model, *shape, 2, seed=2)
    forward, backward = model.tangent(x, u, 1)[1], model.adjoint(x, v, 1)
    np.testing.assert_allclose(np.vecdot(forward, v), np.vecdot(u, backward), rtol=1e-11)


@pytest.mark.parametrize("name", MODELS)
def test_a_stack_of_states_advances_as_each_alone(name):
    model = MODELS[name]
    states = states_of(model, 3, 3)
    assert_close(model.advance(states, 1)[1, 2], model.advance(states[1, 2], 1), 1e-11)


def test_lorenz63_matches_scipys_integration():
    def slope(t, state):
        x, y, z = state
        return 10 * (y - x), 28 * x - y - x * z, x * y - 8 / 3 * z

    exact = solve_ivp(slope, (0, 0.5), [5, 5, 5], rtol=1e-12, atol=1e-12).y[:, -1]
    coarse, fine = (
        np.abs(ref.Lorenz63(steps=steps, dt=0.5 / steps).trajectory([5, 5, 5], 1)[1] - exact).max()
        for steps in (50, 500)
    )
    assert coarse < 1e-3
    assert fine < coarse / 5000


def test_lorenz96_rests_at_its_forcing_and_its_advection_conserves_energy():
    model = ref.Lorenz96()
    x = draw(model)
    assert_close(model.advance(np.full(40, 8.0), 1), 8, 0)
    assert_close(x @ (model.tendency(x) + x - 8), 0)
    assert_close(model.tendency(x)[0], (x[1] - x[38]) * x[39] - x[0] + 8)


def test_coupled_tendency_at_a_known_state():
    model, state = ref.CoupledModel(), np.arange(1.0, 10)
    expected = [8.88, 24.2, -6, 13.12, 80.96, 13, 8, 6.5, -2.8]
    assert_close(model.tendency(state), expected)
    forced = np.r_[state[6:], model.ocean_fluxes(state)]
    assert_close(ref.ForcedOcean().tendency(forced), [*expected[6:], 0, 0, 0])


def test_shallow_water_conserves_mass_and_rests_without_wind():
    model, calm = ref.ShallowWater(12, steps=200), ref.ShallowWater(12, wind=0)
    h = model.thickness(model.advance(model.rest(), 1))
    assert h.std() > 0.1
    assert_close(h.mean(), 500, 1e-11)
    assert_close(calm.advance(calm.rest(), 1), calm.rest(), 1e-12)


def test_shallow_water_tendency_is_that_of_its_equations_on_plain_arrays():
    cells, dx, nu = 6, 2e6 / 6, 5e4
    model = ref.ShallowWater(cells, viscosity=nu)
    state = states_of(model)
    h = model.thickness(state)
    u = np.pad(state[model.parts["u"]].reshape(cells, -1), ((0, 0), (1, 1)))
    v = np.pad(state[model.parts["v"]].reshape(-1, cells), ((1, 1), (0, 0)))
    u_ghost, v_ghost = np.vstack([-u[:1], u, -u[-1:]]), np.hstack([-v[:, :1], v, -v[:, -1:]])

    def along_x(field):
        return (field[:, 1:] + field[:, :-1]) / 2

    def along_y(field):
        return along_x(field.T).T

    def laplacian(field):
        return (np.diff(field, 2, axis=0)[:, 1:-1] + np.diff(field, 2)[1:-1]) / dx**2

    y = dx * np.arange(cells + 1)[:, None]
    spin = 7e-5 + 2e-11 * y + (np.diff(v_ghost) - np.diff(u_ghost, axis=0)) / dx
    B = 0.02 * h + (along_x(u**2) + along_y(v**2)) / 2
    wind = -0.05 * np.cos(2 * np.pi * along_y(y) / 2e6) / (1000 * along_x(h))
    du = (along_y(spin * along_x(v_ghost)) - 9e-8 * u)[:, 1:-1] - np.diff(B) / dx + wind
    dv = (-along_x(spin * along_y(u_ghost)) - 9e-8 * v)[1:-1] - np.diff(B, axis=0) / dx
    walled = np.pad(h, 1)
    dh = -np.diff(along_x(walled)[1:-1] * u) - np.diff(along_y(walled)[:, 1:-1] * v, axis=0)
    parts = du + nu * laplacian(u_ghost), dv + nu * laplacian(v_ghost), dh / dx
    assert_close(model.tendency(state), np.concatenate([one.ravel() for one in parts]), 1e-16)
