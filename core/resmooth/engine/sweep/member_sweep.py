"""The way back through time of an ensemble: one block, or all of a small system's together."""

import numpy as np

from resmooth.archive.reading.reader import Reader
from resmooth.engine.checks.tally import Tally
from resmooth.engine.planning.layout import Block
from resmooth.engine.planning.plan import Plan
from resmooth.engine.sweep.block_reader import BlockReader
from resmooth.engine.sweep.block_sweep import Deliver
from resmooth.engine.sweep.threads import Turn
from resmooth.smoothing import results
from resmooth.smoothing.members import EnsembleSweep, Mapper


class MemberSweep:
    def __init__(self, plan: Plan, blocks: list[Block], reader: Reader, mapper: Mapper) -> None:
        self.archive, self.blocks, self.mapper = plan.archive, blocks, mapper
        self.inputs = [BlockReader(plan.archive, block, reader) for block in blocks]
        ensemble = plan.archive.fields[blocks[0].field].ensemble
        assert ensemble is not None
        self.shape = blocks[0].shape if len(blocks) == 1 else (sum(one.points for one in blocks),)
        self.sweep = EnsembleSweep(np.zeros((ensemble.carried, *self.shape)), ensemble.regression)

    @property
    def carries(self) -> list[np.ndarray]:
        return [self.sweep.carry]

    def _joined(self, arrays: list[np.ndarray], leading: int) -> np.ndarray:
        if len(arrays) == 1:
            return arrays[0]
        return np.concatenate([array.reshape(*array.shape[:leading], -1) for array in arrays], -1)

    def smooth(self, steps: slice, turn: Turn, deliver: Deliver) -> None:
        timeline, tallies = self.archive.timeline, [Tally.empty(steps) for _ in self.blocks]
        read = [
            source.complete(steps, source.read(steps, tally), tally)
            for source, tally in zip(self.inputs, tallies, strict=True)
        ]
        members = [one.members for one in read if one.members]
        analysis, forecast = (self._joined(list(stage), 2) for stage in zip(*members, strict=True))
        increments = self._joined([one.increments for one in read], 1)
        with turn:
            if self.sweep.next_forecast is None and steps.stop < len(timeline.ticks):
                step = slice(steps.stop, steps.stop + 1)
                following = [source.masked("forecast", step).array for source in self.inputs]
                self.sweep.next_forecast = self._joined(following, 2)[0]
            linked = timeline.cycles_to_next[steps] == 1
            corrections = self.sweep.advance(analysis, forecast, increments, linked, self.mapper)

        flat, start = corrections.reshape(*corrections.shape[:2], -1), 0
        for block, own, tally in zip(self.blocks, members, tallies, strict=True):
            field = self.archive.fields[block.field]
            part = flat[..., start : start + block.points].reshape(*flat.shape[:2], *block.shape)
            start += block.points
            products, tally.largest_correction, tally.counts["clipped"] = results.ensemble_products(
                own[0], part, field.bounds, field.variance_floor
            )
            deliver(block, steps, products, tally)
