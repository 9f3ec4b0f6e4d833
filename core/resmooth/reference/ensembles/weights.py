"""The one ensemble update: weights found in the space of members, applied to any ensemble.

Members are rows here, so the papers' matrices appear transposed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from resmooth.reference.linear_algebra import Array, cholesky, eigen, from_eigen, solve, times
from resmooth.reference.problem.observations import Indices, Observation


def split(ensemble: Array) -> tuple[Array, Array]:
    """The mean, with an axis of length one for members, and the anomalies."""
    # A product is several times quicker than `mean` along an axis that is not the last.
    count = ensemble.shape[-2]
    mean = np.ones((1, count)) @ ensemble / count
    return mean, ensemble - mean


def inflate(ensemble: Array, inflation: float | Array) -> Array:
    """The ensemble with its covariance multiplied by `inflation`."""
    if np.ndim(inflation) == 0 and inflation == 1:
        return ensemble
    mean, anomalies = split(ensemble)
    return mean + np.sqrt(inflation) * anomalies


def centred_basis(rng: np.random.Generator, shape: tuple[int, ...], columns: int) -> Array:
    """Random orthonormal columns that each sum to zero; `shape` ends with their length."""
    basis, triangle = np.linalg.qr(split(rng.standard_normal((*shape, columns)))[1])
    # Without the signs, QR favours some directions over others.
    return basis * np.sign(np.diagonal(triangle, axis1=-2, axis2=-1))[..., None, :]


@dataclass(frozen=True)
class Evidence:
    """Observations as an ensemble sees them, scaled so that their noise has unit covariance."""

    anomalies: Array
    innovation: Array
    sites: Indices | None
    kinds: Indices
    is_uncorrelated: bool

    @classmethod
    def of(cls, observation: Observation, predicted: Array) -> "Evidence":
        network, (mean, anomalies) = observation.network, split(predicted)
        innovation, noise = observation.values - mean[..., 0, :], network.noise
        whitened = noise.whiten(anomalies), noise.whiten(innovation)
        return cls(*whitened, network.sites, network.kinds, noise.is_diagonal)

    @classmethod
    def observing(cls, observation: Observation, ensemble: Array) -> "Evidence":
        return cls.of(observation, observation.network.observe(ensemble))

    @classmethod
    def stacked(cls, parts: Sequence["Evidence"]) -> "Evidence":
        sites = [part.sites for part in parts if part.sites is not None]
        return cls(
            np.concatenate([part.anomalies for part in parts], axis=-1),
            np.concatenate([part.innovation for part in parts], axis=-1),
            np.concatenate(sites) if len(sites) == len(parts) else None,
            np.concatenate([part.kinds for part in parts]),
            all(part.is_uncorrelated for part in parts),
        )


@dataclass(frozen=True)
class Weights:
    """update(X) = xm 1' + A (w 1' + W). Local weights have an axis of domains before members."""

    w: Array
    W: Array
    is_local: bool = False
    interpolation: Any = None
    """A sparse matrix from domains to variables, unless each variable is its own domain."""

    def scaled(self, factor: float) -> "Weights":
        return replace(self, w=factor * self.w, W=factor * self.W)

    def apply(self, ensemble: Array) -> Array:
        mean, anomalies = split(ensemble)
        transform = self.w[..., None, :] + self.W
        if not self.is_local:
            return mean + transform @ anomalies
        if self.interpolation is not None:
            coarse = np.moveaxis(transform, -3, 0)
            fine = self.interpolation @ coarse.reshape(len(coarse), -1)
            transform = np.moveaxis(fine.reshape(-1, *coarse.shape[1:]), 0, -3)
        return mean + times(transform, anomalies.mT).mT


def transform_weights(Y: Array, d: Array) -> tuple[Array, Array]:
    """Pw = [(N-1) I + Y'Y]^-1, w = Pw Y'd and W = [(N-1) Pw]^(1/2) (Hunt et al. 2007)."""
    count, observations = Y.shape[-2:]
    if observations >= count:
        values, vectors = eigen(Y @ Y.mT)
        values = count - 1 + values.clip(0)
        w = times(vectors, times(vectors.mT, times(Y, d)) / values)
        return w, from_eigen(np.sqrt((count - 1) / values), vectors)
    # The same, from the smaller eigenproblem in the space of observations.
    values, vectors = eigen(Y.mT @ Y)
    values, directions = count - 1 + values.clip(0), Y @ vectors
    shrinkage = -1 / (values + np.sqrt((count - 1) * values))
    w = times(directions, times(vectors.mT, d) / values)
    return w, np.eye(count) + from_eigen(shrinkage, directions)


def stochastic_weights(Y: Array, d: Array, perturbations: Array) -> tuple[Array, Array]:
    """Member j receives A Y' (Y Y' + (N-1) I)^-1 (d + e_j - Y_j) (Burgers et al. 1998)."""
    count, observations = Y.shape[-2:]
    gain = solve(Y.mT @ Y + (count - 1) * np.eye(observations), Y.mT)
    return times(gain.mT, d), np.eye(count) + (perturbations - Y) @ gain


def seik_weights(Y: Array, d: Array, omega: Array) -> tuple[Array, Array]:
    """Ui = (N-1)(I - 1 1'/N) + Z'Z = C C', w = Ui^-1 Z'd, W = sqrt(N-1) C'^-1 Omega' (Pham 2001).

    Z is the first N - 1 anomalies, so the last has weight zero.
    """
    count, Z = Y.shape[-2], Y[..., :-1, :]
    C = cholesky((count - 1) * (np.eye(count - 1) - 1 / count) + Z @ Z.mT)
    inverse = solve(C, np.eye(count - 1, count))
    w = times(inverse.mT, times(inverse[..., :-1], times(Z, d)))
    return w, np.sqrt(count - 1) * omega @ inverse


@dataclass(frozen=True)
class TaperedGain:
    """The stochastic update with tapered covariances, which has no weights on the members."""

    Y: Array
    taper: Array
    solved_innovations: Array

    def apply(self, ensemble: Array) -> Array:
        return ensemble + self.solved_innovations @ (self.taper * (self.Y.mT @ split(ensemble)[1]))
