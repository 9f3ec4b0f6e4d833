"""Passes over an archive that write nothing, on this machine and within the memory budget."""

import threading
from collections.abc import Callable
from contextlib import closing
from functools import partial
from itertools import chain, count
from typing import Protocol

import numpy as np

from resmooth.archive.archive import Archive
from resmooth.engine.checks.findings import judge
from resmooth.engine.checks.tally import Tally
from resmooth.engine.planning.layout import Sizes
from resmooth.engine.planning.plan import Plan
from resmooth.engine.planning.planner import Planner, Resources
from resmooth.engine.sweep import departures
from resmooth.engine.sweep.backward_pass import go_back, reader_for
from resmooth.engine.sweep.block_reader import BlockReader
from resmooth.engine.sweep.estimates import (
    BlockEstimates,
    Estimated,
    concluded,
    estimated,
    sums_by_field,
)
from resmooth.engine.sweep.threads import Turn
from resmooth.gains.protocol import Batch
from resmooth.progress import Progress


class Visitor(Protocol):
    source: BlockReader

    def visit(self, batch: Batch) -> None:
        """Called for one block's batches in turn, latest first."""

    def finish(self) -> None:
        """Hand over what was gathered. No two visitors finish at once."""


def local_plan(archive: Archive, sizes: Sizes, bytes_per_point: int = 0) -> Plan:
    planner = Planner(archive, "zarr", Resources.local(archive.job.workers), sizes, bytes_per_point)
    return planner.plan(planner.choose())


def observed_here(plan: Plan, progress: Progress) -> list[departures.Share]:
    """The observations' share of the gain's sums, if it needs any."""
    groups = departures.file_groups(plan.archive)
    shares = (
        departures.observe(
            plan, files, partial(progress, "Reading observations", done, len(groups))
        )
        for done, files in enumerate(groups)
    )
    return [departures.pooled(plan.archive, shares)] if groups else []


def estimate(archive: Archive, progress: Progress, sizes: Sizes) -> Estimated:
    """A run's first pass, with the same results."""
    plan = local_plan(archive, sizes)
    observed, batches, done = observed_here(plan, progress), range(len(plan.edges) - 1), count(1)

    def add(estimates: BlockEstimates, steps: slice, turn: Turn) -> None:
        estimates.add(steps, turn)
        progress("Estimating", next(done), len(batches) * len(plan.blocks))

    def share(tile: int) -> list[np.ndarray]:
        with closing(reader_for(plan, tile)) as reader:
            found = [BlockEstimates(BlockReader(archive, one, reader)) for one in plan.tile(tile)]
            go_back(plan, found, batches, add)
        return sums_by_field(archive, found)

    return estimated(
        archive, concluded(archive, chain(map(share, range(plan.tile_count)), observed))
    )


def scan(
    archive: Archive,
    make_visitor: Callable[[BlockReader], Visitor],
    bytes_per_point: int,
    stage: str,
    progress: Progress,
    sizes: Sizes,
    as_stored: bool = False,
) -> tuple[list[Tally], list[str]]:
    """The inputs are checked as for smoothing. Gives each field's tally, and the warnings.

    With `as_stored`, no bias is removed from the increments.
    """
    plan = local_plan(archive, sizes, bytes_per_point)
    batches, lock = range(len(plan.edges) - 1), threading.Lock()
    totals = [Tally.empty(slice(0, len(archive.timeline.ticks))) for _ in archive.fields]
    done = 0

    def step(visitor: Visitor, steps: slice, turn: Turn) -> None:
        nonlocal done
        tally = Tally.empty(steps)
        batch = visitor.source.complete(steps, tally)
        with turn:
            visitor.visit(batch)
        with lock:
            totals[visitor.source.block.field].add(tally)
            done += 1
            progress(stage, done, len(batches) * len(plan.blocks))

    for tile in range(plan.tile_count):
        with closing(reader_for(plan, tile)) as reader:
            sources = [BlockReader(archive, block, reader) for block in plan.tile(tile)]
            if archive.fits_bias and not as_stored:
                fits = [BlockEstimates(source, bias_only=True) for source in sources]
                go_back(plan, fits, batches, BlockEstimates.add)
                sources = [
                    BlockReader(archive, one.reader.block, reader, one.fitted_bias())
                    for one in fits
                ]
            visitors = [make_visitor(source) for source in sources]
            go_back(plan, visitors, batches, step)
        for visitor in visitors:
            visitor.finish()
    found = [
        text
        for field, tally in zip(archive.fields, totals, strict=True)
        for text in judge(archive, field, tally)
    ]
    return totals, archive.warnings + found
