"""The reference library's LETKF and EnKS, for many fields that share their places.

An ensemble has the shape (point, member, field), so that one product updates a whole column. That
is several times quicker, and here the smoother has a localisation and a damping of its own.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from resmooth.reference import Localisation
from resmooth.reference.ensembles.weights import split, transform_weights


@dataclass(frozen=True)
class Observed:
    """One cycle's observations, each of one field at one point."""

    points: np.ndarray
    fields: np.ndarray
    values: np.ndarray
    sd: np.ndarray

    def transforms(self, predicted: np.ndarray, local: Localisation) -> np.ndarray:
        """For each point, the matrix that takes the members' anomalies to their increments."""
        mean, anomalies = split(predicted.T.astype(float))
        chosen, taper = local.nearby(self.points, self.fields)
        scale = np.sqrt(taper) / self.sd[chosen]
        Y = np.moveaxis(anomalies[:, chosen] * scale, 0, 1)
        w, W = transform_weights(Y, (self.values - mean[0])[chosen] * scale)
        change = w[:, None] + W - np.eye(len(anomalies))
        if local.interpolation is None:
            return change
        return (local.interpolation @ change.reshape(len(w), -1)).reshape(-1, *W.shape[1:])

    def within(self, ensemble: np.ndarray) -> np.ndarray:
        """What each member predicts, as (observation, member)."""
        return ensemble[self.points, :, self.fields]


def analyse(forecast: np.ndarray, observed: Observed, local: Localisation) -> np.ndarray:
    change = observed.transforms(observed.within(forecast), local).astype(forecast.dtype)
    return forecast + change @ split(forecast)[1].astype(forecast.dtype)


def enks(
    forecasts: np.ndarray,
    analyses: np.ndarray,
    observations: Sequence[Observed],
    local: Localisation,
    lag: int,
    damping: float = 1,
) -> np.ndarray:
    """The smoothed means, as (cycle, point, field), from a filter's stored run.

    Each cycle's transforms also update the `lag` analyses before it. Sampling noise outlasts the
    signal, so the change to the mean is multiplied by `damping` for each cycle beyond the first.
    """
    means = analyses.mean(axis=2)
    recent: deque[np.ndarray] = deque(maxlen=lag)
    for cycle, observed in enumerate(observations):
        change = observed.transforms(observed.within(forecasts[cycle]), local).astype(means.dtype)
        shift = change.mean(axis=1, keepdims=True)
        change -= shift
        for age, anomalies in enumerate(recent):
            means[cycle - 1 - age] += damping**age * (shift @ anomalies)[:, 0]
            anomalies += change @ anomalies
        recent.appendleft(analyses[cycle] - means[cycle][:, None])
    return means
