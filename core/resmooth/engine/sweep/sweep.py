"""The one way back through time: some blocks' batches go in, and a gain's results come out."""

from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import numpy as np

from resmooth.engine.checks.tally import Tally
from resmooth.engine.sweep.block_reader import BlockReader
from resmooth.engine.sweep.threads import Turn
from resmooth.gains.protocol import Batch, Block, Gain, Mapper

Result = tuple[Block, dict[str, np.ndarray], Tally]
"""The products hold the output steps only, in the type that they are stored in."""


class Sweep:
    def __init__(self, gain: Gain, readers: list[BlockReader], mapper: Mapper = map) -> None:
        self.gain, self.readers, self.mapper = gain, readers, mapper
        self.carries = gain.start([reader.block for reader in readers])
        self.following: list[dict[str, np.ndarray]] = []
        """For each block, what the gain looks ahead at in the earliest step so far."""
        self.left: list[Any] = [np.ones(())] * len(self.carries)
        """How much of an incoming carry would be left after the steps absorbed so far."""

    def absorb(self, steps: slice, turn: Turn) -> None:
        """Take the steps into the carries and give nothing."""
        batches = [reader.complete(steps, None) for reader in self.readers]
        with turn:
            shares = self.gain.absorb(self.carries, self._linked(batches))
            self.left = [old * new for old, new in zip(self.left, shares, strict=False)]

    def smooth(self, steps: slice, turn: Turn = nullcontext()) -> Iterator[Result]:  # noqa: B008
        tallies = [Tally.empty(steps) for _ in self.readers]
        batches = [
            one.complete(steps, tally) for one, tally in zip(self.readers, tallies, strict=True)
        ]
        with turn:
            pending = self.gain.step(self.carries, self._linked(batches), self.mapper)
        for reader, finish, tally in zip(self.readers, pending, tallies, strict=True):
            smoothed, is_output = finish(), reader.timeline.is_output[steps]
            tally.largest_correction = smoothed.largest_correction
            tally.counts.update(smoothed.counts)
            rows = slice(None) if is_output.all() else is_output
            products = {
                kind: smoothed.products[kind][rows].astype(reader.field.dtype, copy=False)
                for kind in self.gain.products(reader.block.field)
            }
            yield reader.block, products, tally

    def _linked(self, batches: list[Batch]) -> list[Batch]:
        """Give the batches the step after them. A sweep that starts midway has to read it."""
        if not self.gain.looks_ahead:
            return batches
        stop = batches[0].steps.stop
        if not self.following and stop < len(self.readers[0].timeline.ticks):
            self._remember([reader.read(slice(stop, stop + 1), None) for reader in self.readers])
        for batch, following in zip(batches, self.following, strict=False):
            batch.following = following
        self._remember(batches)
        return batches

    def _remember(self, batches: list[Batch]) -> None:
        def first(values: np.ndarray) -> np.ndarray:
            return values if len(values) == 1 else values[:1].copy()

        names = self.gain.looks_ahead
        self.following = [{name: first(getattr(one, name)) for name in names} for one in batches]


def side_by_side(gain: Gain, blocks: list[Any]) -> list[list[Any]]:
    """The groups of blocks that each need one sweep."""
    return [blocks] if gain.joins_variables else [[block] for block in blocks]
