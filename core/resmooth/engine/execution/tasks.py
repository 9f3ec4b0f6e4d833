"""The tasks of a run. Each reads and writes for itself, and is safe to run twice."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from resmooth import storage
from resmooth.archive.reading.reader import Reader
from resmooth.engine.checks.tally import Tally
from resmooth.engine.execution.receipt import Receipt
from resmooth.engine.planning.layout import Block
from resmooth.engine.planning.plan import Plan
from resmooth.engine.sweep.backward_pass import reader_for, walk
from resmooth.engine.sweep.block_sweep import BlockSweep, Products
from resmooth.engine.sweep.estimates import BlockSurvey, pooled_moments, rho_on_grid
from resmooth.engine.sweep.member_sweep import MemberSweep
from resmooth.engine.sweep.threads import Turn
from resmooth.output import sinks
from resmooth.output.attributes import Provenance
from resmooth.output.blueprint import product_names
from resmooth.output.sinks import Sink
from resmooth.output.staging import Workspace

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
    task = Task(work, name)
    action(task)
    work.workspace.require_current()
    task.receipt.save(work.workspace, name)
    for path in task.spent:
        storage.remove(path)


class Task:
    def __init__(self, work: Work, name: str) -> None:
        self.work, self.plan, self.workspace, self.name = work, work.plan, work.workspace, name
        self.archive, self.receipt = work.plan.archive, Receipt()
        self.spent: list[str] = []
        self._lock, self._checked = threading.Lock(), float("-inf")
        self._advanced(0)

    def survey(self, tile: int) -> None:
        """Fit a tile's bias, and gather its share of what rho is estimated from."""

        def add(survey: BlockSurvey, steps: slice, turn: Turn) -> None:
            survey.add(steps, turn)
            self._advanced(1)

        with closing(reader_for(self.plan, tile)) as reader:
            surveys = [BlockSurvey(self.archive, block, reader) for block in self.plan.tile(tile)]
            walk(self.plan, surveys, range(len(self.plan.edges) - 1), add)
        self._save(f"bias-{tile}", (one.bias.coefficients() for one in surveys if one.bias))
        self._save(f"moments-{tile}", pooled_moments(self.archive, surveys))

    def pool(self) -> None:
        shares = [list(self._load(f"moments-{tile}")) for tile in range(self.plan.tile_count)]
        self._save("moments", (np.sum(share, axis=0) for share in zip(*shares, strict=True)))
        self.receipt.outputs = self.receipt.carries  # The summary reads them too.

    def write(self, segment: int, tiles: tuple[int, ...]) -> None:
        """Smooth a segment of some tiles, from the carry that the later segments left."""
        with closing(self._sink()) as sink:
            for tile in tiles:
                self._write_tile(segment, tile, sink)
        self.receipt.outputs = sink.commit()

    def _write_tile(self, segment: int, tile: int, sink: Sink) -> None:
        plan, deliver = self.plan, partial(self._deliver, segment, sink)
        chained = plan.lag is None and not plan.layout.two_pass
        with ExitStack() as stack:
            sweeps = self._sweeps(tile, stack)
            carries = [carry for sweep in sweeps for carry in sweep.carries]
            if plan.lag is not None:
                walk(plan, sweeps, plan.lag_batches(segment), self._absorb)
            elif segment + 1 < plan.segment_count:
                for carry, stored in zip(
                    carries, self._load(f"into-{segment}-{tile}"), strict=True
                ):
                    carry[...] = stored
                self.spent += [self.workspace.carry(f"into-{segment}-{tile}")] * chained
            walk(
                plan,
                sweeps,
                plan.batches(segment),
                lambda sweep, steps, turn: sweep.smooth(steps, turn, deliver),
                partial(self._open_ahead, tile, sweeps[0].inputs[0].reader, sink),
            )
        if chained and segment:
            self._save(f"into-{segment - 1}-{tile}", carries)

    def _open_ahead(self, tile: int, reader: Reader, sink: Sink, steps: slice) -> None:
        for number in dict.fromkeys(block.field for block in self.plan.tile(tile)):
            for aligned in self.archive.fields[number].inputs.values():
                reader.open_ahead(aligned, steps.start)
            sink.open_ahead(int(self.plan.slots[number, steps.start, 0]))

    def _deliver(
        self, segment: int, sink: Sink, block: Block, steps: slice, products: Products, tally: Tally
    ) -> None:
        field, is_output = self.archive.fields[block.field], self.archive.timeline.is_output[steps]
        target, position = self.plan.slots[block.field, steps.start].tolist()
        for kind, name in product_names(self.archive, field).items():
            corner = (position, *[0] * (kind == "members"), *(part.start for part in block.box))
            kept = products[kind] if is_output.all() else products[kind][is_output]
            sink.write(target, name, corner, kept.astype(field.dtype, copy=False))
        with self._lock:
            if block.field not in self.receipt.tallies:
                self.receipt.tallies[block.field] = Tally.empty(self.plan.segment_steps(segment))
            self.receipt.tallies[block.field].add(tally)
        self._advanced(1)

    def reduce(self, segment: int, tile: int) -> None:
        """The first pass: a segment's effect on any carry is a * carry + b. Store a and b."""
        with ExitStack() as stack:
            sweeps = self._sweeps(tile, stack)
            walk(self.plan, sweeps, self.plan.batches(segment), self._absorb)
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
            arrays = self._load(f"effect-{segment}-{tile}")
            for number, (gain, own) in enumerate(zip(arrays, arrays, strict=True)):
                carries[number] = own + gain * carries.get(number, 0)
            self._save(f"into-{segment - 1}-{tile}", carries.values())
            self._advanced(0)

    def assemble(self, target: int) -> None:
        blueprint = self.plan.blueprint(target, self.work.provenance)
        name, advanced = self.plan.targets[target].name, partial(self._advanced, 0)
        self.receipt.outputs = sinks.assemble(self.workspace, target, name, blueprint, advanced)

    def _sweeps(self, tile: int, stack: ExitStack) -> list[Any]:
        plan, fields, blocks = self.plan, self.archive.fields, self.plan.tile(tile)
        reader = stack.enter_context(closing(reader_for(plan, tile)))
        sweeps: list[Any]
        if self.archive.gain == "members":
            mapper = (
                stack.enter_context(ThreadPoolExecutor(plan.solvers)).map
                if plan.solvers > 1
                else map
            )
            groups = [blocks] if self.archive.is_one_state else [[block] for block in blocks]
            sweeps = [MemberSweep(plan, group, reader, mapper) for group in groups]
        else:
            rho: list[np.ndarray | None] = [None] * len(fields)
            if self.archive.needs_survey:
                rho = list(map(rho_on_grid, fields, self._load("moments")))
            sweeps = [BlockSweep(plan, block, reader, rho[block.field]) for block in blocks]
        if self.archive.job.remove_bias:
            every = [inputs for sweep in sweeps for inputs in sweep.inputs]
            for inputs, bias in zip(every, self._load(f"bias-{tile}"), strict=True):
                inputs.bias = bias
        return sweeps

    def _absorb(self, sweep: BlockSweep, steps: slice, turn: Turn) -> None:
        sweep.absorb(steps, turn)
        self._advanced(0)

    def _sink(self) -> Sink:
        plan, blueprint = self.plan, partial(self.plan.blueprint, provenance=self.work.provenance)
        if plan.form == "zarr":
            from resmooth.output.zarr_output import ZarrSink

            return ZarrSink(self.workspace, blueprint(0), plan.zarr_format)
        open_files = min(2 * len(plan.archive.fields) + 1, 16)
        if plan.layout.owns_files:
            names = [target.name for target in plan.targets]
            return sinks.NetcdfSink(self.workspace, blueprint, open_files, names)
        return sinks.PartSink(self.workspace, blueprint, open_files, self.name)

    def _advanced(self, items: int) -> None:
        if self.work.advanced:
            self.work.advanced(items)
        if (now := time.monotonic()) > self._checked + _OWNERSHIP_CHECK_SECONDS:
            self._checked = now
            self.workspace.require_current()

    def _save(self, name: str, arrays: Iterable[np.ndarray]) -> None:
        path = self.workspace.carry(name)
        with storage.writing(path, self.workspace.drafts) as file:
            for array in arrays:
                np.save(file, array)
            self.receipt.carries[path] = file.tell()

    def _load(self, name: str) -> Iterator[np.ndarray]:
        return load_arrays(self.workspace.carry(name))


def load_arrays(path: str) -> Iterator[np.ndarray]:
    size = storage.stamp(path).size
    with storage.open_for_reading(path) as file:
        while file.tell() < size:
            yield np.lib.format.read_array(file)
