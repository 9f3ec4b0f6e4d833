"""From the sweep's corrections to the smoothed state and its uncertainty. NaN means missing."""

from typing import Literal

import numpy as np

from resmooth.smoothing.sweep import Array


def iau_corrections(
    corrections: Array,
    increments: Array,
    gains: Array,
    state: Literal["mean", "end"],
    steps: int | None,
) -> Array:
    """(1 - w) I_t + g^(1/2 - s) SI_t, for a state at s in its window that holds w of I_t."""
    if state == "end":
        return corrections / np.sqrt(np.where(gains > 0, gains, 1))
    included = 0.5 if steps is None else (steps + 1) / (2 * steps)
    return corrections + np.multiply(increments, 1 - included, dtype=np.float64)


def clip(state: Array, low: float | None, high: float | None) -> int:
    """Bring the state within its bounds, in place, and count the values that moved."""
    moved = 0
    for bound, beyond in ((low, np.less), (high, np.greater)):
        if bound is not None:
            outside = beyond(state, bound)
            moved += int(np.count_nonzero(outside))
            np.copyto(state, bound, where=outside)
    return moved


def variance_terms(given: dict[str, Array]) -> tuple[Array, Array]:
    """Pa and Pf - Pa in float64, from any two of the uncertainty sources, keyed as in a job."""

    def variance(stage: str) -> Array | None:
        if f"{stage}_sd" in given:
            return np.square(given[f"{stage}_sd"], dtype=np.float64)
        stored = given.get(f"{stage}_variance")
        return None if stored is None else stored.astype(np.float64)

    analysis, forecast = variance("analysis"), variance("forecast")
    if analysis is not None and forecast is not None:
        return analysis, forecast - analysis
    reduction = given["variance_increments"].astype(np.float64)
    if analysis is None:
        assert forecast is not None
        analysis = forecast - reduction
    return analysis, reduction


def smoothed_sd(
    analysis_variance: Array, reduction: Array, floor: float | None
) -> tuple[Array, int]:
    """sqrt(Pa - V), missing where that is negative unless there is a floor; and how often it is."""
    variance = analysis_variance - reduction
    negative = variance < 0
    if floor is None:
        np.copyto(variance, np.nan, where=negative)
    else:
        np.maximum(variance, floor, out=variance)
    return np.sqrt(variance, out=variance), int(np.count_nonzero(negative))


def forecast_variance(given: dict[str, Array]) -> Array:
    """Pf as stored if it is, so that it survives a missing Pa and a zero stays exactly zero."""
    if "forecast_sd" in given:
        return np.square(given["forecast_sd"], dtype=np.float64)
    if "forecast_variance" in given:
        return given["forecast_variance"].astype(np.float64)
    analysis, reduction = variance_terms(given)
    return analysis + reduction


def ensemble_products(
    analysis: Array,
    corrections: Array,
    bounds: tuple[float | None, float | None] | None,
    floor: float | None,
) -> tuple[dict[str, Array], float, int]:
    """Results by kind from arrays by time and member; the largest correction; values clipped.

    With corrections for the mean alone there are no smoothed members and no sd.
    """
    mean, correction = analysis.mean(axis=1, dtype=np.float64), corrections.mean(axis=1)
    products = {"state": mean + correction}
    clipped = clip(products["state"], *bounds) if bounds else 0
    products["smoother_increment"] = products["state"] - mean
    if corrections.shape[1] > 1:
        members = analysis + corrections + 0 * mean[:, None]  # One missing member voids the point.
        products |= {
            "members": members,
            "sd": np.sqrt(np.maximum(members.var(axis=1, ddof=1), floor or 0)),
        }
        if bounds:
            clip(members, *bounds)
    return products, float(np.abs(correction).max()), clipped
