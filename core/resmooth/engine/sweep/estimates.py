"""A first pass over the whole archive, for the bias and for whatever the gain estimates."""

from collections.abc import Iterable
from contextlib import nullcontext

import numpy as np

from resmooth.archive.archive import Archive
from resmooth.engine.checks.tally import Tally
from resmooth.engine.sweep.bias import BiasFit
from resmooth.engine.sweep.block_reader import BlockReader
from resmooth.engine.sweep.threads import Turn


class BlockEstimates:
    def __init__(self, reader: BlockReader) -> None:
        self.reader, block, gain = reader, reader.block, reader.archive.gain
        self.estimator = gain.estimator(block) if gain.estimates(block.field) else None
        terms = reader.bias_terms(slice(0, 1)).shape[1]
        self.bias = BiasFit(block.shape, terms) if reader.job.remove_bias else None

    def add(self, steps: slice, turn: Turn = nullcontext()) -> None:  # noqa: B008
        batch = self.reader.read(steps, Tally.empty(steps))
        with turn:
            if self.bias:
                self.bias.add(batch.increments, self.reader.bias_terms(steps))
            if self.estimator:
                self.estimator.add(self.reader.link(batch))


def sums_by_field(archive: Archive, estimates: Iterable[BlockEstimates]) -> list[np.ndarray]:
    """These blocks' share of what `Gain.fitted` takes."""
    totals = [np.zeros(())] * len(archive.fields)
    for one in estimates:
        if one.estimator:
            totals[one.reader.block.field] = totals[one.reader.block.field] + one.estimator.sums()
    return totals
