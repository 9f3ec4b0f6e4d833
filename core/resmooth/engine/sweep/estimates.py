"""A pass over the whole archive before the sweep, for what must be known first: rho and bias."""

from collections.abc import Iterator

import numpy as np

from resmooth.archive.archive import Archive, Field
from resmooth.archive.reading.reader import Reader
from resmooth.engine.checks.tally import Tally
from resmooth.engine.planning.layout import Block
from resmooth.engine.sweep.block_reader import BlockReader
from resmooth.engine.sweep.threads import Turn
from resmooth.smoothing.bias import BiasFit
from resmooth.smoothing.variance_gain import MOMENTS, MemorySums, estimate_rho


class BlockSurvey:
    def __init__(self, archive: Archive, block: Block, reader: Reader) -> None:
        self.block, self.timeline = block, archive.timeline
        self.inputs, field = BlockReader(archive, block, reader), archive.fields[block.field]
        self.memory = MemorySums(block.shape, field.level_axis) if field.needs_rho else None
        terms = self.inputs.bias_terms(slice(0, 1)).shape[1]
        self.bias = BiasFit(block.shape, terms) if archive.job.remove_bias else None

    def add(self, steps: slice, turn: Turn) -> None:
        inputs = self.inputs.read(steps, Tally.empty(steps))
        with turn:
            if self.bias:
                self.bias.add(inputs.increments, self.inputs.bias_terms(steps))
            if self.memory:
                assert inputs.analysis is not None
                variances = np.array([inputs.analysis_variance, inputs.forecast_variance])
                linked = self.timeline.cycles_to_next[steps] == 1
                self.memory.add(inputs.analysis, inputs.increments, variances, linked)


def pooled_moments(archive: Archive, surveys: list[BlockSurvey]) -> Iterator[np.ndarray]:
    """For each field, these blocks' share of its moments."""
    for number, field in enumerate(archive.fields):
        axis = field.level_axis
        moments = np.zeros((len(MOMENTS), 1 if axis is None else field.shape[axis]))
        for survey in surveys:
            if survey.block.field == number and survey.memory:
                moments[:, slice(None) if axis is None else survey.block.box[axis]] += (
                    survey.memory.moments()
                )
        yield moments


def rho_on_grid(field: Field, moments: np.ndarray) -> np.ndarray | None:
    if not field.needs_rho:
        return None
    shape = [-1 if axis == field.level_axis else 1 for axis in range(len(field.shape))]
    return estimate_rho(moments).reshape(1, *shape)
