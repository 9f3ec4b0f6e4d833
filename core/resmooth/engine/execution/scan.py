"""One backward pass over an archive, within its memory budget, for a caller's own statistics."""

import threading
from collections.abc import Callable
from contextlib import closing
from typing import Protocol

from resmooth.archive.archive import Archive
from resmooth.engine.checks.findings import judge
from resmooth.engine.checks.tally import Tally
from resmooth.engine.planning.layout import Sizes
from resmooth.engine.planning.planner import Planner, Resources
from resmooth.engine.sweep.backward_pass import go_back, reader_for
from resmooth.engine.sweep.block_reader import BlockReader
from resmooth.engine.sweep.estimates import BlockEstimates
from resmooth.engine.sweep.threads import Turn
from resmooth.gains.protocol import Batch
from resmooth.progress import Progress


class Visitor(Protocol):
    source: BlockReader

    def visit(self, batch: Batch) -> None:
        """Called for one block's batches in turn, latest first."""

    def finish(self) -> None:
        """Hand over what was gathered. No two visitors finish at once."""


def scan(
    archive: Archive,
    make_visitor: Callable[[BlockReader], Visitor],
    bytes_per_point: int,
    stage: str,
    progress: Progress,
    sizes: Sizes,
) -> tuple[list[Tally], list[str]]:
    """The inputs are checked as for smoothing. Gives each field's tally, and the warnings."""
    planner = Planner(archive, "zarr", Resources.local(archive.job.workers), sizes, bytes_per_point)
    plan = planner.plan(planner.choose())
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
            if archive.job.remove_bias:
                estimates = list(map(BlockEstimates, sources))
                go_back(plan, estimates, batches, BlockEstimates.add)
                for one in estimates:
                    one.reader.bias = one.bias.coefficients() if one.bias else None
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
