"""Gains from the stored variances, and an estimate of their coefficient that needs no truth.

With q_t = Pa_t / Pf_{t+1}, the root form is g_t = rho sqrt(q_t) and the linear form is
g_t = min(rho q_t, sqrt(q_t)). As Ps_t = (Pa_t - g_t^2 Pf_{t+1}) + g_t^2 Ps_{t+1}, and neither form
lets g_t^2 exceed q_t, the smoothed variance cannot be negative.
"""

from typing import Literal

import numpy as np

from resmooth.smoothing.sweep import Array

Form = Literal["root", "linear"]
MOMENTS = ("pairs", "II", "IF", "FF", "IF+", "FF+", "AA+", "A+A+", "Pa", "Pf")
"""Pooled sums, where + marks the next cycle. Products are about each point's time mean."""


def variance_gains(rho: Array, analysis: Array, next_forecast: Array, form: Form) -> Array:
    """Zero wherever either variance is missing, or the forecast's is zero."""
    usable = (next_forecast > 0) & (analysis >= 0)
    ratio = np.divide(analysis, next_forecast, out=np.zeros(analysis.shape), where=usable)
    return rho * np.sqrt(ratio) if form == "root" else np.minimum(rho * ratio, np.sqrt(ratio))


class MemorySums:
    """Gathers, a few cycles at a time and backwards, how well one cycle predicts the next."""

    def __init__(self, shape: tuple[int, ...], level_axis: int | None) -> None:
        self.pooled_axes = tuple(axis for axis in range(len(shape)) if axis != level_axis)
        self.count, self.totals = np.zeros(shape), np.zeros((4, *shape))
        self.products = np.zeros((len(MOMENTS), 1 if level_axis is None else shape[level_axis]))
        self.next = np.full((2, 1, *shape), np.nan)

    def add(self, analysis: Array, increments: Array, variances: Array, linked: np.ndarray) -> None:
        """`variances` stacks Pa and Pf. A step is `linked` if the next one is a cycle later."""
        analysis = analysis.astype(np.float64)
        states = np.stack([analysis - increments, analysis])
        following = np.concatenate([states[:, 1:], self.next], axis=1)
        self.next = states[:, :1].copy()
        terms = np.stack([increments, states[0], *following, *variances])
        valid = np.asarray(~np.isnan(terms).any(axis=0))
        valid[~linked] = False
        np.copyto(terms, 0, where=~valid)
        self.count += valid.sum(axis=0)
        self.totals += terms[:4].sum(axis=1)
        sums = (valid, *_products(*terms[:4]), *terms[4:])
        for row, values in zip(self.products, sums, strict=True):
            row += values.sum(axis=0).sum(self.pooled_axes)

    def moments(self) -> Array:
        """A row for each of `MOMENTS`, and a column for each level."""
        moments = self.products.copy()
        for row, values in zip(moments[1:], _products(*self.totals), strict=False):
            row -= (values / np.maximum(self.count, 1)).sum(self.pooled_axes)
        return moments


def _products(i: Array, f: Array, next_f: Array, next_a: Array) -> tuple[Array, ...]:
    return i * i, i * f, f * f, i * next_f, f * next_f, (i + f) * next_a, next_a * next_a


def estimate_rho(moments: Array) -> Array:
    """rho = r sqrt(mean Pa / mean Pf) for each level, or 0 where the data say nothing.

    r is the lesser of the analysis's lag-1 autocorrelation, and the coefficient of I_t when
    F_{t+1} is regressed on I_t and F_t: the share of an increment that the model keeps.
    """
    _, ii, i_f, ff, i_next, f_next, a_next, next_next, pa, pf = moments
    with np.errstate(divide="ignore", invalid="ignore"):
        kept = (i_next * ff - f_next * i_f) / (ii * ff - i_f**2)
        persistence = a_next / np.sqrt((ii + 2 * i_f + ff) * next_next)
        rho = np.minimum(kept, persistence).clip(0, 1) * np.sqrt(pa / pf)
    # Rounded, so that the order in which points were summed leaves no trace.
    return np.where(np.isfinite(rho), rho, 0).clip(0, 1).round(4)
