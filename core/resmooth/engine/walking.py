"""Takes a tile's blocks backwards through some batches, on the plan's threads."""

import os
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from resmooth.archive.reader import Reader
from resmooth.engine.plan import Plan
from resmooth.engine.relay import Turn, relay

_OPEN_INPUTS = 96
T = TypeVar("T")


def walk(
    plan: Plan, walkers: Sequence[T], batches: range, step: Callable[[T, slice, Turn], None]
) -> None:
    # Freeing one large block raises glibc's threshold for giving memory back, which otherwise
    # costs a page fault for every 4 kB of every temporary array.
    np.empty(30_000_000, np.uint8)

    def work(item: tuple[T, int], turn: Turn) -> None:
        # Values that could overflow are refused by name; NumPy need not mention them first.
        with np.errstate(invalid="ignore", over="ignore"):
            step(item[0], plan.steps(item[1]), turn)

    items = (
        (lane, (one, batch)) for batch in reversed(batches) for lane, one in enumerate(walkers)
    )
    relay(items, work, plan.threads)


def reader_for(plan: Plan, tile: int) -> Reader:
    """Keeps open the files of one batch and the next, if the system allows that many."""
    feeds = {feed.first_entry: feed for one in plan.archive.fields for feed in one.feeds.values()}
    steps = int(plan.edges[-1])
    wanted = 2 + sum(
        feed.file.shape[1] - (-plan.layout.batch * len(feed.views) // steps)
        for feed in feeds.values()
    )
    allowed = os.sysconf("SC_OPEN_MAX")
    # An input may take three descriptors, and other tasks may share the process.
    most = _OPEN_INPUTS if allowed < 0 else min(_OPEN_INPUTS, max(2, (allowed - 32) // 6))
    return Reader(plan.archive.timeline, min(wanted, most), plan.cache_bytes[tile])
