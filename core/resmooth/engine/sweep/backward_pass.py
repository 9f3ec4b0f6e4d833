"""Takes a tile's blocks backwards through some batches, on the plan's threads."""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from resmooth.archive.reading.reader import Reader
from resmooth.archive.reading.stored_chunks import StoredChunks
from resmooth.engine.planning.plan import Plan
from resmooth.engine.sweep.threads import Turn, take_turns

_OPEN_INPUTS = 96
T = TypeVar("T")


def go_back(
    plan: Plan,
    lanes: Sequence[T],
    batches: range,
    step: Callable[[T, slice, Turn], None],
    open_ahead: Callable[[slice], None] | None = None,
) -> None:
    """`open_ahead` gets each batch early, so that one thread opens files while the rest compute."""
    # Freeing one large block raises glibc's threshold for giving memory back, which otherwise
    # costs a page fault for every 4 kB of every temporary array.
    np.empty(30_000_000, np.uint8)

    def work(item: Callable[[Turn], None], turn: Turn) -> None:
        # Values that could overflow are refused by name; NumPy need not mention them first.
        with np.errstate(invalid="ignore", over="ignore"):
            item(turn)

    def ahead(steps: slice, turn: Turn) -> None:
        if open_ahead:
            open_ahead(steps)

    def items() -> Iterator[tuple[int, Callable[[Turn], None]]]:
        for batch in reversed(batches):
            for lane, one in enumerate(lanes):
                yield (
                    0 if plan.archive.gain.streams else lane,
                    partial(step, one, plan.steps(batch)),
                )
                if lane == len(lanes) // 2 and plan.threads > 1 and batch - 1 in batches:
                    yield -1, partial(ahead, plan.steps(batch - 1))

    take_turns(items(), work, plan.threads)


def reader_for(plan: Plan, tile: int) -> Reader:
    """Keeps open the files of one batch and the next, if the system allows that many."""
    inputs = {
        aligned.first_entry: aligned
        for one in plan.archive.fields
        for aligned in one.inputs.values()
    }
    steps = int(plan.edges[-1])
    wanted = 2 + sum(
        aligned.file.shape[1] - (-plan.layout.batch * len(aligned.views) // steps)
        for aligned in inputs.values()
    )
    allowed = os.sysconf("SC_OPEN_MAX")
    # An input may take three descriptors, and other tasks may share the process.
    most = _OPEN_INPUTS if allowed < 0 else min(_OPEN_INPUTS, max(2, (allowed - 32) // 6))
    return Reader(plan.archive.timeline, StoredChunks(min(wanted, most), plan.cache_bytes[tile]))
