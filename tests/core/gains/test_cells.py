"""Sums into coarse cells and values out of them, against a loop over the points."""

from types import SimpleNamespace

import numpy as np
import pytest

from resmooth.gains.cells import Cells
from resmooth.gains.protocol import Block


@pytest.mark.parametrize("seed", range(30))
def test_any_order_of_axes_and_any_block(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 9, rng.integers(0, 5)).tolist())
    axes = rng.permutation(len(shape)).tolist()
    level = axes.pop() if axes and rng.random() < 0.6 else None
    horizontal = [(axis, int(rng.integers(1, shape[axis] + 1))) for axis in axes[:2]]
    cells = Cells(SimpleNamespace(shape=shape, level_axis=level), horizontal, bool(seed % 2))
    block = Block(0, tuple(slice(*sorted(rng.choice(n + 1, 2, False).tolist())) for n in shape))
    values, coarse = rng.random(block.shape), rng.random(cells.shape)

    totals, spread = np.zeros(cells.shape), np.zeros(block.shape)
    for inner in np.ndindex(block.shape):
        at = [index + part.start for index, part in zip(inner, block.box, strict=True)]
        cell = [0 if level is None else at[level], *[0] * (2 - len(horizontal))]
        cell += [at[axis] * count // shape[axis] for axis, count in horizontal]
        totals[*cell] += values[inner]
        assert [int(one[0]) for one in cells.around(np.array([at], float) + 0.3)] == cell
        plane = coarse[cell[0]].reshape([count for _, count in horizontal])
        for axis, count in reversed(horizontal):
            wraps = cells.periodic and axis == horizontal[-1][0]
            centres = (np.arange(count) + 0.5) * shape[axis] / count - 0.5
            options = {"period": shape[axis]} if wraps else {}
            lines = plane.reshape(-1, count)
            found = [np.interp(at[axis], centres, line, **options) for line in lines]
            plane = np.reshape(found, plane.shape[:-1])
        spread[inner] = plane
    np.testing.assert_allclose(cells.total(values, block), totals[cells.under(block)])
    np.testing.assert_allclose(np.broadcast_to(cells.spread(coarse, block), block.shape), spread)
