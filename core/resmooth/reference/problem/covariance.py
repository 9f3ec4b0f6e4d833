"""A covariance given as one variance, a variance for each entry, or a matrix."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from resmooth.reference.checks import finite, require
from resmooth.reference.linear_algebra import Array, from_eigen


class Covariance:
    """Checked once, and kept diagonal where it is, so that large states stay cheap."""

    def __init__(self, value: ArrayLike, size: int, name: str, *, definite: bool = False) -> None:
        given = finite(name, value)
        require(
            given.shape in ((), (size,), (size, size)),
            name,
            f"its shape is {given.shape}",
            f"Give one variance, {size} variances or a {size} by {size} matrix",
        )
        self.size = size
        self.variances: Array = np.diag(given) if given.ndim == 2 else np.full(size, given)
        is_full = given.ndim == 2 and np.count_nonzero(given) > np.count_nonzero(self.variances)
        self._full = given if is_full else None
        self.is_diagonal = not is_full
        lowest, slack = self.variances.min(initial=np.inf), 0.0
        if is_full and lowest >= 0:
            # As correlations, so that the verdict does not depend on the variables' units.
            self._scale = np.sqrt(np.where(self.variances > 0, self.variances, 1))
            correlation = given / np.outer(self._scale, self._scale)
            symmetric = np.allclose(correlation, correlation.T, rtol=0, atol=1e-8)
            require(symmetric, name, "it is not symmetric", "Give a covariance, not its root")
            self._values, self._vectors = np.linalg.eigh(correlation)
            lowest, slack = self._values[0], 1e-13 * size
        kind = "definite" if definite else "semi-definite"
        require(
            lowest > slack if definite else lowest >= -slack,
            name,
            f"it is not positive {kind}",
            "Check the variances and their correlations",
        )

    @cached_property
    def matrix(self) -> Array:
        return np.diag(self.variances) if self._full is None else self._full

    @cached_property
    def root(self) -> Array:
        """S' with S S' the covariance: each row is one direction of error."""
        if self.is_diagonal:
            return np.diag(np.sqrt(self.variances))
        return from_eigen(np.sqrt(self._values.clip(0)), self._vectors) * self._scale

    @cached_property
    def _inverse_root(self) -> Array:
        return from_eigen(self._values**-0.5, self._vectors) / self._scale[:, None]

    def colour(self, white: Array) -> Array:
        """Rows of unit covariance, given this one."""
        return white * np.sqrt(self.variances) if self.is_diagonal else white @ self.root

    def whiten(self, rows: Array) -> Array:
        """Rows of this covariance, given unit covariance."""
        return rows / np.sqrt(self.variances) if self.is_diagonal else rows @ self._inverse_root

    def whiten_adjoint(self, rows: Array) -> Array:
        return self.whiten(rows) if self.is_diagonal else rows @ self._inverse_root.T

    def solve(self, rows: Array) -> Array:
        """The inverse covariance times each row."""
        return self.whiten_adjoint(self.whiten(rows))

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return self.colour(rng.standard_normal((*shape, self.size)))
