"""How much of one cycle the model keeps to the next, from analyses and increments alone.

With each point's time mean removed, r is the lesser of the analysis's lag-1 autocorrelation,
and the coefficient of I_t when F_{t+1} is regressed on I_t and F_t.
"""

from collections.abc import Sequence

import numpy as np

from resmooth.gains.protocol import Array, Batch, Block, StateVariable

MOMENTS = ("pairs", "II", "IF", "FF", "IF+", "FF+", "AA+", "A+A+")
"""Pooled sums, where + marks the next cycle."""


class MemorySums:
    """A row for each of `MOMENTS` and of the batch's arrays named in `also`; a column a level."""

    def __init__(self, variable: StateVariable, block: Block, also: Sequence[str] = ()) -> None:
        shape, axis, self.also = block.shape, variable.level_axis, also
        self.pooled_axes = tuple(other for other in range(len(shape)) if other != axis)
        self.count, self.totals = np.zeros(shape), np.zeros((4, *shape))
        levels = 1 if axis is None else variable.shape[axis]
        self.products = np.zeros((len(MOMENTS) + len(also), levels))
        self.levels = slice(None) if axis is None else block.box[axis]
        self.next = np.full((2, 1, *shape), np.nan)

    def add(self, batch: Batch) -> None:
        assert batch.analysis is not None
        analysis = batch.analysis.astype(np.float64)
        states = np.stack([analysis - batch.increments, analysis])
        following = np.concatenate([states[:, 1:], self.next], axis=1)
        self.next = states[:, :1].copy()
        others = (getattr(batch, name) for name in self.also)
        terms = np.stack([batch.increments, states[0], *following, *others])
        valid = np.asarray(~np.isnan(terms).any(axis=0))
        valid[~batch.linked] = False
        np.copyto(terms, 0, where=~valid)
        self.count += valid.sum(axis=0)
        self.totals += terms[:4].sum(axis=1)
        sums = (valid, *_products(*terms[:4]), *terms[4:])
        for row, values in zip(self.products, sums, strict=True):
            row[self.levels] += values.sum(axis=0).sum(self.pooled_axes)

    def sums(self) -> Array:
        moments = self.products.copy()
        for row, values in zip(moments[1:], _products(*self.totals), strict=False):
            row[self.levels] -= (values / np.maximum(self.count, 1)).sum(self.pooled_axes)
        return moments


def _products(i: Array, f: Array, next_f: Array, next_a: Array) -> tuple[Array, ...]:
    return i * i, i * f, f * f, i * next_f, f * next_f, (i + f) * next_a, next_a * next_a


def memory(moments: Array) -> Array:
    """r, within [0, 1]; NaN where the data say nothing."""
    _, ii, i_f, ff, i_next, f_next, a_next, next_next = moments[: len(MOMENTS)]
    with np.errstate(divide="ignore", invalid="ignore"):
        kept = (i_next * ff - f_next * i_f) / (ii * ff - i_f**2)
        persistence = a_next / np.sqrt((ii + 2 * i_f + ff) * next_next)
    return np.asarray(np.minimum(kept, persistence).clip(0, 1))
