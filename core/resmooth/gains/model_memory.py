"""How much of one cycle the model keeps to the next, from analyses and increments alone.

With each point's time mean removed, r is the lesser of the analysis's lag-1 autocorrelation,
and the coefficient of I_t when F_{t+1} is regressed on I_t and F_t.
"""

from collections.abc import Callable, Sequence

import numpy as np

from resmooth.gains.cells import Cells
from resmooth.gains.protocol import Array, Batch, Block

MOMENTS = ("pairs", "II", "IF", "FF", "IF+", "FF+", "AA+", "A+A+")
"""Pooled sums, where + marks the next cycle."""


class MemorySums:
    """One block's share of `MOMENTS`, and of the sums of the batch's arrays named in `also`."""

    def __init__(self, cells: Cells, block: Block, also: Sequence[str] = ()) -> None:
        self.cells, self.block, self.also = cells, block, also
        self.count, self.totals = np.zeros(block.shape), np.zeros((4, *block.shape))
        under = (part.stop - part.start for part in cells.under(block))
        self.products = np.zeros((len(MOMENTS) + len(also), *under))
        self.next = np.full((2, 1, *block.shape), np.nan)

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
            row += self.cells.total(values.sum(axis=0), self.block)

    def follow(self, move: Callable[[Array], Array]) -> None:
        """Move what it holds of the next cycle, less its mean so far, back by one step."""
        for values, total in zip(self.next[:, 0], self.totals[2:], strict=True):
            mean = (total + values) / (self.count + 1)
            values[...] = mean + move(values - mean)

    def sums_by_cell(self) -> Array:
        moments = np.zeros((len(self.products), *self.cells.shape))
        ours = moments[:, *self.cells.under(self.block)]
        ours += self.products
        for row, values in zip(ours[1:], _products(*self.totals), strict=False):
            row -= self.cells.total(np.asarray(values / np.maximum(self.count, 1)), self.block)
        return moments

    def sums(self) -> Array:
        """A row for each moment, and a column for each level."""
        return self.sums_by_cell().sum(axis=(2, 3))


def _products(i: Array, f: Array, next_f: Array, next_a: Array) -> tuple[Array, ...]:
    return i * i, i * f, f * f, i * next_f, f * next_f, (i + f) * next_a, next_a * next_a


def memory(moments: Array) -> Array:
    """r, within [0, 1]; NaN where the data say nothing."""
    _, ii, i_f, ff, i_next, f_next, a_next, next_next = moments[: len(MOMENTS)]
    with np.errstate(divide="ignore", invalid="ignore"):
        kept = (i_next * ff - f_next * i_f) / (ii * ff - i_f**2)
        persistence = a_next / np.sqrt((ii + 2 * i_f + ff) * next_next)
    return np.asarray(np.minimum(kept, persistence).clip(0, 1))
