"""Chooses a decay from the misfits of all candidates, and says how far to trust the choice."""

from dataclasses import dataclass

import numpy as np

from resmooth.assess.misfit import Misfits

CANDIDATES = np.r_[np.arange(19) / 20, 0.93, 0.95, 0.97]
"""Gains over one cycle. The first leaves the analysis as it is."""
ENOUGH = 300
"""Observations as accurate as the analysis that give nine tenths of the attainable gain."""
_RESAMPLINGS = 1000


@dataclass(frozen=True)
class Choice:
    gains: np.ndarray
    low: np.ndarray
    high: np.ndarray
    pooled: np.ndarray
    """For each level: the gain, its 90% interval, and whether it is that of all levels together."""
    filter_rmse: float
    tuned_rmse: float
    held_out_rmse: float | None
    """Each stretch of time scored with the gains that the other stretches chose."""


def choose(misfits: Misfits) -> Choice:
    used = misfits.counts.any(axis=0)
    squares, counts = misfits.squares[:, used], misfits.counts[:, used]
    pooled, stretches = counts.sum(axis=1) < ENOUGH, int(used.sum())

    def best(weights: np.ndarray) -> np.ndarray:
        """For each weighting of the stretches, each level's best candidate."""
        totals = np.einsum("ws,lsc->wlc", weights, squares)
        return np.where(pooled, totals.sum(axis=1).argmin(axis=1)[:, None], totals.argmin(axis=2))

    # Whole stretches are resampled, because misfits that are close in time are not independent.
    draws = np.random.default_rng(0).multinomial(
        stretches, np.full(stretches, 1 / stretches), _RESAMPLINGS
    )
    chosen, resampled = best(np.ones((1, stretches)))[0], best(draws)
    low, high = np.quantile(resampled, [0.05, 0.95], axis=0, method="nearest")
    if stretches == 1:
        low, high = np.zeros_like(chosen), np.full_like(chosen, len(CANDIDATES) - 1)
    held_out = np.take_along_axis(squares, best(1 - np.eye(stretches)).T[..., None], axis=2)
    return Choice(
        CANDIDATES[chosen],
        CANDIDATES[np.minimum(low, chosen)],
        CANDIDATES[np.maximum(high, chosen)],
        pooled & (len(pooled) > 1),
        float(np.sqrt(squares[..., 0].sum() / counts.sum())),
        float(np.sqrt(squares.sum(axis=1)[np.arange(len(chosen)), chosen].sum() / counts.sum())),
        float(np.sqrt(held_out.sum() / counts.sum())) if stretches > 1 else None,
    )


def doubts(choice: Choice, misfits: Misfits) -> list[str]:
    count = misfits.counts.sum()
    misfit, increment, product, power = misfits.moments / count
    variance = max(choice.filter_rmse**2 - misfit**2, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = (product - misfit * increment) / np.sqrt(variance * (power - increment**2))
    found = []
    if count < ENOUGH:
        found.append(
            f"{count:.0f} observations are too few, and a decay tuned on them can do harm: it "
            "takes "
            f"{ENOUGH} if they are as accurate as the analysis, and {10 * ENOUGH} if a third as "
            "accurate"
        )
    # A filter leaves its own observations on the side that it moved towards; others lie either way.
    if correlation > max(0.3, 4 / np.sqrt(count)):
        found.append(
            "the data look assimilated: their misfit follows the same cycle's increment "
            "(correlation "
            f"{correlation:.2f}). Tune only on data that the filter never saw"
        )
    elif np.average(choice.gains, weights=misfits.counts.sum(axis=1)) <= 0.1 + 1e-9:
        found.append(
            "the best decay is about zero, which is what assimilated data give. Tune only on "
            "data that the filter never saw"
        )
    if choice.held_out_rmse is None:
        found.append(
            "the data are all from one time, so none could be held out and the interval says "
            "nothing"
        )
    elif choice.held_out_rmse >= choice.filter_rmse:
        found.append("smoothing did not beat the filter on held-out data")
    if misfit**2 > 9 * variance:
        found.append(
            f"the data lie {misfit:+.3g} from the analysis on average, far more than they "
            "scatter: check their units"
        )
    if choice.gains.max() == CANDIDATES[-1]:
        found.append(
            "the best decay is the largest tried, which a bias in the analysis can cause: see "
            "`resmooth report`"
        )
    return found
