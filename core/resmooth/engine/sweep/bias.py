"""The persistent part of the increments: a time mean, or that and an annual harmonic."""

import numpy as np

from resmooth.gains.protocol import Array


def basis(years: Array, seasonal: bool) -> Array:
    """A row for each time and a column for each term."""
    angle = 2 * np.pi * years
    return np.stack([np.ones(len(years)), np.cos(angle), np.sin(angle)][: 3 if seasonal else 1], 1)


class BiasFit:
    """Least squares at each point over the cycles where its increment is not missing."""

    def __init__(self, shape: tuple[int, ...], terms: int) -> None:
        self.normal = np.zeros((*shape, terms, terms))
        self.projected = np.zeros((*shape, terms))

    def add(self, increments: Array, terms: Array) -> None:
        valid = ~np.isnan(increments)
        self.normal += np.tensordot(valid, terms[:, :, None] * terms[:, None, :], (0, 0))
        self.projected += np.tensordot(np.where(valid, increments, 0), terms, (0, 0))

    def coefficients(self) -> Array:
        """Terms first. A point seen in too little of the year to fix a harmonic gets its mean."""
        terms = self.projected.shape[-1]
        count = np.maximum(self.normal[..., :1, :1], 1)
        fitted = np.zeros(self.projected.shape)
        fitted[..., 0] = self.projected[..., 0] / count[..., 0, 0]
        if terms > 1:
            covered = np.linalg.eigvalsh(self.normal / count)[..., 0] > 0.05
            solved = np.linalg.solve(self.normal[covered], self.projected[covered][..., None])
            fitted[covered] = solved[..., 0]
        return np.moveaxis(fitted, -1, 0)


def evaluate(coefficients: Array, terms: Array) -> Array:
    return np.tensordot(terms, coefficients, (1, 0))
