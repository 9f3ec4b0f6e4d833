"""The exact posterior of a linear Gaussian system, by brute force."""

import numpy as np
from scipy.linalg import block_diag

from resmooth.reference.checks import whole, within
from resmooth.reference.linear_algebra import Array, diagonal, symmetrised
from resmooth.reference.problem.system import System
from resmooth.reference.result import Result


def _chained(links: list[Array | None], sizes: list[int]) -> Array:
    """F, whose block (k, j) is link_k ... link_(j+1) below the diagonal and I on it."""
    edges = np.r_[0, np.cumsum(sizes)]
    chain = np.eye(edges[-1])
    for k, link in enumerate(links):
        if link is not None:
            chain[edges[k] : edges[k + 1]] += link @ chain[edges[k - 1] : edges[k]]
    return chain


def joint_prior(system: System) -> tuple[Array, Array]:
    """The mean of x_0 ... x_K stacked, and its covariance F diag(P_0, Q_1 ... Q_K) F'."""
    cycles, size = range(1, system.cycles + 1), system.size
    links = [None, *(system.model.jacobian(np.zeros(size), k) for k in cycles)]
    chain = _chained(links, [size] * len(links))
    sources = block_diag(system.covariance.matrix, *map(system.model_noise_matrix, cycles))
    return system.mean @ chain[:, :size].T, chain @ sources @ chain.T


def stacked_operator(system: System, k: int) -> Array:
    """H_k, as an operator on the stacked states."""
    observation, size = system.observation(k), system.size
    assert observation is not None
    operator = observation.network.jacobian(np.zeros(size))
    return np.pad(operator, ((0, 0), (k * size, (system.cycles - k) * size)))


def from_joint(method: str, system: System, mean: Array, joint: Array) -> Result:
    count, size = system.cycles + 1, system.size
    blocks = np.einsum("kikj->kij", joint.reshape(count, size, count, size))
    covariance = np.stack([np.broadcast_to(one, (*system.runs, size, size)) for one in blocks])
    return Result(
        method=method,
        system=system,
        mean=np.moveaxis(mean.reshape(*system.runs, count, size), -2, 0),
        variance=diagonal(covariance),
        covariance=covariance,
        details={"joint_covariance": joint},
    )


def posterior(system: System, *, until: int | None = None) -> Result:
    """Every state given y_1 ... y_until (by default all), from one update of the stacked states.

        G = C H' (H C H' + R)^-1      mean = m + G (y - H m)      covariance = C - G H C

    R holds the noise's correlation in time, if it has any. This is also the global covariance
    form of the ensemble smoother (Cosme et al. 2012). Detail: `joint_covariance`.

    Args:
        system: A linear system, small enough for a square matrix of side (K + 1) n.
        until: The last time whose observations are used, from 0 to K.

    Example:
        >>> model, y = ref.LinearModel([[1]]), ref.Observation(ref.Network([0], 1), [5])
        >>> walk = ref.System(model, [None, y], mean=[1], covariance=1, model_noise=1)
        >>> ref.posterior(walk).mean[:, 0].round(6)  # Four unit variances share the misfit of 4.
        array([2., 3., 4.])
    """
    system.require_linear("posterior", "Use an extended or ensemble smoother")
    last = system.cycles if until is None else whole("until", until, 0)
    within("until", last, 0, system.cycles)
    m, C = joint_prior(system)
    seen = {k: one for k, one in enumerate(system.observations[:last], 1) if one}
    if seen:
        links, networks = zip(*map(system.noise_step, seen), strict=True)
        chain = _chained(list(links), [network.size for network in networks])
        R = chain @ block_diag(*(network.noise.matrix for network in networks)) @ chain.T
        H = np.vstack([stacked_operator(system, k) for k in seen])
        values = [one.values + np.zeros((*system.runs, 1)) for one in seen.values()]
        G = np.linalg.solve(H @ C @ H.T + R, H @ C).T
        m, C = m + (np.concatenate(values, axis=-1) - m @ H.T) @ G.T, symmetrised(C - G @ H @ C)
    return from_joint("brute-force posterior", system, m, C)
