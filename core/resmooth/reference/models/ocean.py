"""A small linear ocean: temperature anomalies carried round a gyre, diffusing and fading."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

DEPTHS = np.array([5.0, 50.0, 200.0, 800.0])
MEMORY_DAYS = np.array([4.0, 8.0, 16.0, 40.0])
CLIMATE_SD = np.array([1.0, 0.8, 0.5, 0.25])
CURRENT = np.array([0.30, 0.20, 0.10, 0.04])
"""Fastest flow at each level, in cells a day."""
DIFFUSION, MIXING = 0.03, 0.01
FORCING_SCALE_CELLS = 2.5
OBSERVATION_SD = 0.15


class Ocean:
    """x_next = transition @ x + noise, on the wet points of a basin with a cape and an island."""

    def __init__(self, rows: int = 14, columns: int = 20) -> None:
        self.latitude, self.longitude = 30.0 + np.arange(rows), -50.0 + np.arange(columns)
        y, x = np.meshgrid(np.linspace(0, 1, rows), np.linspace(0, 1, columns), indexing="ij")
        coast = np.minimum(np.hypot(x, y - 1) - 0.35, np.hypot(x - 0.65, y - 0.4) - 0.1)
        self.wet = coast > 0.025 * np.arange(len(DEPTHS))[:, None, None]  # Shelves slope down.
        self.level, self.row, self.column = np.nonzero(self.wet)
        self.size = len(self.level)
        self.transition = self._transition(x, y)

        apart = np.hypot(*(np.subtract.outer(at, at) for at in (self.row, self.column)))
        correlation = np.exp(-0.5 * (apart / FORCING_SCALE_CELLS) ** 2) * 0.5 ** np.abs(
            np.subtract.outer(self.level, self.level)
        )
        daily_sd = (CLIMATE_SD * np.sqrt(1 - np.exp(-2 / MEMORY_DAYS)))[self.level]
        self.noise = (0.99 * correlation + 0.01 * np.eye(self.size)) * np.outer(daily_sd, daily_sd)

    def _transition(self, x: np.ndarray, y: np.ndarray) -> sparse.csr_array:
        """Upwind advection and diffusion: each point takes a share from each wet neighbour."""
        east = (-np.sin(np.pi * x) * np.cos(np.pi * y))[self.row, self.column] * CURRENT[self.level]
        north = (np.cos(np.pi * x) * np.sin(np.pi * y))[self.row, self.column] * CURRENT[self.level]
        number = np.full(np.add(self.wet.shape, 2), -1)
        number[self.level + 1, self.row + 1, self.column + 1] = np.arange(self.size)
        shares = np.zeros((self.size, self.size))
        for side in (-1, 1):
            for (down, up, across), share in (
                ((side, 0, 0), np.full(self.size, MIXING)),
                ((0, side, 0), DIFFUSION + np.maximum(-side * north, 0)),
                ((0, 0, side), DIFFUSION + np.maximum(-side * east, 0)),
            ):
                neighbour = number[
                    self.level + 1 + down, self.row + 1 + up, self.column + 1 + across
                ]
                points = np.flatnonzero(neighbour >= 0)
                shares[points, neighbour[points]] = share[points]
        shares += np.diag(1 - shares.sum(axis=1))
        return sparse.csr_array(np.exp(-1 / MEMORY_DAYS)[self.level, None] * shares)

    def on_grid(self, state: np.ndarray) -> np.ndarray:
        field = np.full(self.wet.shape, np.nan)
        field[self.wet] = state
        return field

    def profiles(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The points that floats at `count` random places observe, from the surface to the bed."""
        place = self.row * len(self.longitude) + self.column
        return np.flatnonzero(np.isin(place, rng.choice(np.unique(place), count, replace=False)))


@dataclass(frozen=True)
class Cycle:
    truth: np.ndarray
    forecast: np.ndarray
    analysis: np.ndarray
    forecast_variance: np.ndarray
    analysis_variance: np.ndarray
    seen: np.ndarray
    observed: np.ndarray


def kalman_cycles(
    ocean: Ocean, days: int, profiles: int, rng: np.random.Generator, spin_up: int = 30
) -> Iterator[Cycle]:
    """A twin experiment with the exact Kalman filter, after its covariance has settled."""
    model, root = ocean.transition, linalg.cholesky(ocean.noise, lower=True)
    truth, mean, covariance = np.zeros(ocean.size), np.zeros(ocean.size), np.zeros_like(ocean.noise)
    for day in range(-spin_up, days):
        truth = model @ truth + root @ rng.standard_normal(ocean.size)
        forecast = model @ mean
        covariance = model @ np.ascontiguousarray((model @ covariance).T) + ocean.noise
        forecast_variance = covariance.diagonal().copy()

        seen = ocean.profiles(profiles, rng)
        observed = truth[seen] + OBSERVATION_SD * rng.standard_normal(len(seen))
        innovation_covariance = covariance[np.ix_(seen, seen)] + OBSERVATION_SD**2 * np.eye(
            len(seen)
        )
        gain = linalg.solve(innovation_covariance, covariance[seen], assume_a="pos").T
        mean = forecast + gain @ (observed - forecast[seen])
        covariance -= gain @ covariance[seen]
        covariance = (covariance + covariance.T) / 2
        if day >= 0:
            yield Cycle(
                truth,
                forecast,
                mean,
                forecast_variance,
                covariance.diagonal().copy(),
                seen,
                observed,
            )
