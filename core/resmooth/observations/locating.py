"""The grid points around each observation, and their weights."""

import itertools
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Stencils:
    """A row for each pair of an observation and a grid point that it is interpolated from."""

    observation: np.ndarray
    index: np.ndarray
    weight: np.ndarray


def stencils(fractions: np.ndarray, shape: tuple[int, ...]) -> Stencils:
    """Multilinear weights. An index past the end wraps round."""
    base, parts = np.floor(fractions).astype(np.int32), []
    for corner in itertools.product(*([0, 1][: min(size, 2)] for size in shape)):
        weight = np.prod(1 - np.abs(base + corner - fractions), axis=1)
        used = np.flatnonzero(weight > 1e-9)
        parts.append((used, ((base[used] + corner) % shape).astype(np.int32), weight[used]))
    return Stencils(*(np.concatenate(column) for column in zip(*parts, strict=True)))
