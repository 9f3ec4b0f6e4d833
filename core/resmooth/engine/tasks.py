"""The tasks of a run. Each reads and writes for itself, and is safe to run twice."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from resmooth import storage
from resmooth.archive.reader import Reader
from resmooth.engine.block_sweep import BlockSweep
from resmooth.engine.plan import Plan
from resmooth.engine.receipt import Receipt
from resmooth.engine.relay import Turn, relay
from resmooth.engine.tally import Tally
from resmooth.output import sinks
from resmooth.output.attributes import Provenance
from resmooth.output.sinks import Sink
from resmooth.output.staging import Workspace

_OPEN_INPUTS = 48
_OWNERSHIP_CHECK_SECONDS = 2


@dataclass(frozen=True)
class Work:
    plan: Plan
    workspace: Workspace
    provenance: Provenance
    advanced: Callable[[int], None] | None = None
    """Told of finished items in a local run. On a cluster only finished tasks are counted."""


def perform(
    work: Work, finished_before: Any, *, name: str, action: Callable[["Task"], None]
) -> None:
    """What dask calls. A task whose result was lost with its worker finds its receipt."""
    if storage.exists(work.workspace.receipt(name)):
        return
    # Freeing one large block raises glibc's threshold for giving memory back, which otherwise
    # costs a page fault for every 4 kB of every temporary array.
    np.empty(30_000_000, np.uint8)
    task = Task(work, name)
    action(task)
    work.workspace.require_current()
    task.receipt.save(work.workspace, name)
    for path in task.spent:
        storage.remove(path)


class Task:
    def __init__(self, work: Work, name: str) -> None:
        self.work, self.plan, self.workspace, self.name = work, work.plan, work.workspace, name
        self.receipt = Receipt()
        self.spent: list[str] = []
        self._lock, self._checked = threading.Lock(), float("-inf")
        self._advanced(0)

    def write(self, segment: int, tiles: tuple[int, ...]) -> None:
        """Smooth a segment of some tiles, from the carry that the later segments left."""
        plan = self.plan
        chained = plan.lag is None and not plan.layout.two_pass
        with closing(self._sink()) as sink:
            for tile in tiles:
                self._write_tile(segment, tile, sink, chained)
        self.receipt.outputs = sink.commit()

    def _write_tile(self, segment: int, tile: int, sink: Sink, chained: bool) -> None:
        plan = self.plan

        def report(number: int, tally: Tally) -> None:
            with self._lock:
                if number not in self.receipt.tallies:
                    self.receipt.tallies[number] = Tally.empty(plan.segment_steps(segment))
                self.receipt.tallies[number].add(tally)
            self._advanced(1)

        with closing(self._reader(tile)) as reader:
            sweeps = [BlockSweep(plan, block, reader) for block in plan.tile(tile)]
            if plan.lag is not None:
                self._walk(sweeps, plan.lag_batches(segment), self._absorb)
            elif segment + 1 < plan.segment_count:
                incoming = self.workspace.carry(f"into-{segment}-{tile}")
                carries = [carry for sweep in sweeps for carry in sweep.carries]
                for carry, stored in zip(carries, _load(incoming), strict=True):
                    carry[...] = stored
                self.spent += [incoming] * chained
            self._walk(
                sweeps, plan.batches(segment), partial(BlockSweep.smooth, sink=sink, report=report)
            )
        if chained and segment:
            self._save(
                f"into-{segment - 1}-{tile}", (carry for one in sweeps for carry in one.carries)
            )

    def reduce(self, segment: int, tile: int) -> None:
        """The first pass: a segment's effect on any carry is a * carry + b. Store a and b."""
        with closing(self._reader(tile)) as reader:
            sweeps = [BlockSweep(self.plan, block, reader) for block in self.plan.tile(tile)]
            self._walk(sweeps, self.plan.batches(segment), self._absorb)
        pairs = (
            array
            for sweep in sweeps
            for power, carry in enumerate(sweep.carries, 1)
            for array in (sweep.total_gain**power, carry)
        )
        self._save(f"effect-{segment}-{tile}", pairs)

    def scan(self, tile: int) -> None:
        """Chain the segments' effects, latest first, to give each its incoming carry."""
        carries: dict[int, np.ndarray] = {}
        for segment in reversed(range(1, self.plan.segment_count)):
            arrays = _load(self.workspace.carry(f"effect-{segment}-{tile}"))
            for number, (gain, own) in enumerate(zip(arrays, arrays, strict=True)):
                carries[number] = own + gain * carries.get(number, 0)
            self._save(f"into-{segment - 1}-{tile}", iter(carries.values()))
            self._advanced(0)

    def assemble(self, target: int) -> None:
        blueprint = self.plan.blueprint(target, self.work.provenance)
        name = self.plan.targets[target].name
        self.receipt.outputs = sinks.assemble(
            self.workspace, target, name, blueprint, partial(self._advanced, 0)
        )

    def _absorb(self, sweep: BlockSweep, steps: slice, turn: Turn) -> None:
        sweep.absorb(steps, turn)
        self._advanced(0)

    def _walk(
        self,
        sweeps: list[BlockSweep],
        batches: range,
        step: Callable[[BlockSweep, slice, Turn], None],
    ) -> None:
        def work(item: tuple[BlockSweep, int], turn: Turn) -> None:
            # Values that could overflow are refused by name; NumPy need not mention them first.
            with np.errstate(invalid="ignore", over="ignore"):
                step(item[0], self.plan.steps(item[1]), turn)

        items = ((sweep, (sweep, batch)) for batch in reversed(batches) for sweep in sweeps)
        relay(items, work, self.plan.threads)

    def _reader(self, tile: int) -> Reader:
        plan = self.plan
        feeds = [feed for one in plan.archive.fields for feed in one.feeds.values()]
        per_batch = max(
            -(-plan.layout.batch * len(feed.views) // int(plan.edges[-1])) for feed in feeds
        )
        capacity = len({feed.first_entry for feed in feeds}) * (per_batch + 1) + 2
        return Reader(
            plan.archive.timeline, min(capacity, _most_open_inputs()), plan.cache_bytes[tile]
        )

    def _sink(self) -> Sink:
        plan, blueprint = self.plan, partial(self.plan.blueprint, provenance=self.work.provenance)
        if plan.form == "zarr":
            from resmooth.output.zarr_output import ZarrSink

            return ZarrSink(self.workspace, blueprint(0), plan.zarr_format)
        open_files = min(len(plan.archive.fields) + 2, 16)
        if plan.layout.owns_files:
            return sinks.NetcdfSink(
                self.workspace, blueprint, open_files, [one.name for one in plan.targets]
            )
        return sinks.PartSink(self.workspace, blueprint, open_files, self.name)

    def _advanced(self, items: int) -> None:
        if self.work.advanced:
            self.work.advanced(items)
        if (now := time.monotonic()) > self._checked + _OWNERSHIP_CHECK_SECONDS:
            self._checked = now
            self.workspace.require_current()

    def _save(self, name: str, arrays: Iterator[np.ndarray]) -> None:
        path = self.workspace.carry(name)
        with storage.writing(path, self.workspace.drafts) as file:
            for array in arrays:
                np.save(file, array)
            self.receipt.carries[path] = file.tell()


def _most_open_inputs() -> int:
    """An input may take three descriptors, and other tasks may share the process."""
    allowed = os.sysconf("SC_OPEN_MAX")
    return _OPEN_INPUTS if allowed < 0 else min(_OPEN_INPUTS, max(2, (allowed - 32) // 6))


def _load(path: str) -> Iterator[np.ndarray]:
    size = storage.stamp(path).size
    with storage.open_for_reading(path) as file:
        while file.tell() < size:
            yield np.lib.format.read_array(file)
