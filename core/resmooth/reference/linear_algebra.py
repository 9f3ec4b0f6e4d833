"""Linear algebra on stacks of matrices, in which one run that blows up spares the others."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def times(matrix: Array, vector: Array) -> Array:
    """Each matrix of a stack times its vector."""
    return (matrix @ vector[..., None])[..., 0]


def symmetrised(matrix: Array) -> Array:
    return (matrix + matrix.mT) / 2


def diagonal(matrix: Array) -> Array:
    return np.diagonal(matrix, axis1=-2, axis2=-1).copy()


def _each(operation: Callable[..., Array], matrices: Array, *others: Array) -> Array:
    """LAPACK raises for a whole stack if one matrix is bad. Give that one NaN instead."""
    finite = np.isfinite(matrices).all(axis=(-2, -1), keepdims=True)
    if not finite.all():
        harmless = np.where(finite, matrices, np.eye(*matrices.shape[-2:]))
        return np.where(finite, _each(operation, harmless, *others), np.nan)
    try:
        return operation(matrices, *others)
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return operation(np.eye(*matrices.shape), *others) * np.nan
        others = tuple(np.broadcast_to(one, matrices.shape[:-2] + one.shape[-2:]) for one in others)
        return np.stack([_each(operation, *parts) for parts in zip(matrices, *others, strict=True)])


def solve(matrix: Array, right: Array) -> Array:
    """matrix^-1 right, for a matrix on the right."""
    return _each(np.linalg.solve, matrix, right)


def solve_vector(matrix: Array, vector: Array) -> Array:
    return solve(matrix, vector[..., None])[..., 0]


def cholesky(matrix: Array) -> Array:
    return _each(np.linalg.cholesky, matrix)


def eigen(matrix: Array) -> tuple[Array, Array]:
    """Rising eigenvalues of a symmetric matrix, and its eigenvectors as columns."""

    def packed(stack: Array) -> Array:
        values, vectors = np.linalg.eigh(stack)
        return np.concatenate([values[..., None, :], vectors], axis=-2)

    both = _each(packed, matrix)
    return both[..., 0, :], both[..., 1:, :]


def from_eigen(values: Array, vectors: Array) -> Array:
    """V diag(values) V'."""
    return (vectors * values[..., None, :]) @ vectors.mT


def pseudo_inverse(matrix: Array, cutoff: float, rank: int | None = None) -> Array:
    """V s^-1 U', less the singular values below `cutoff` of the largest or beyond `rank`."""

    def inverted(stack: Array) -> Array:
        left, values, right = np.linalg.svd(stack, full_matrices=False)
        kept = values > cutoff * values[..., :1]
        if rank is not None:
            kept[..., rank:] = False
        reciprocal = np.divide(1, values, out=np.zeros_like(values), where=kept)
        return (right.mT * reciprocal[..., None, :]) @ left.mT

    return _each(inverted, matrix)
