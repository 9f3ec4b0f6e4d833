"""One block's way back through time: inputs in, carry forward, results out."""

from collections.abc import Callable

import numpy as np

from resmooth.archive.reader import Reader
from resmooth.engine.inputs import BlockInputs, Inputs
from resmooth.engine.layout import Block
from resmooth.engine.plan import Plan
from resmooth.engine.relay import Turn
from resmooth.engine.tally import Tally
from resmooth.kernels.portable import add
from resmooth.output.blueprint import product_names
from resmooth.output.sinks import Sink
from resmooth.smoothing import results
from resmooth.smoothing.sweep import Sweep, start_sweep


class BlockSweep:
    def __init__(self, plan: Plan, block: Block, reader: Reader) -> None:
        self.plan, self.block, self.field = plan, block, plan.archive.fields[block.field]
        self.inputs = BlockInputs(plan.archive, block, reader)
        self.names = product_names(plan.archive, self.field)
        self.sweeps = [
            start_sweep(block.shape, plan.lag) for _ in range(1 + self.field.has_uncertainty)
        ]
        self.total_gain: np.ndarray = np.ones(())
        """The product of the gains so far: how much of an incoming carry would be left."""

    @property
    def carries(self) -> list[np.ndarray]:
        return [sweep.carry for sweep in self.sweeps if isinstance(sweep, Sweep)]

    def _advance(
        self, steps: slice, inputs: Inputs, analysis: np.ndarray | None = None
    ) -> list[tuple[np.ndarray, float]]:
        is_cycle, gains = self.plan.archive.timeline.is_cycle[steps], inputs.gains
        swept = [self.sweeps[0].advance(inputs.increments, gains, is_cycle, analysis)]
        if inputs.variance_increments is not None:
            swept.append(self.sweeps[1].advance(inputs.variance_increments, gains**2, is_cycle))
        return swept

    def absorb(self, steps: slice, turn: Turn) -> None:
        """Take the steps into the carry and write nothing."""
        inputs = self.inputs.read(steps, None)
        with turn:
            self._advance(steps, inputs)
            self.total_gain = self.total_gain * inputs.gains.prod(axis=0)

    def smooth(
        self, steps: slice, turn: Turn, sink: Sink, report: Callable[[int, Tally], None]
    ) -> None:
        job, tally = self.plan.archive.job, Tally.empty(steps)
        inputs = self.inputs.read(steps, tally)
        assert inputs.analysis is not None
        dtype = self.field.dtype
        analysis = inputs.analysis.astype(np.result_type(inputs.analysis, dtype), copy=False)
        # Usually the corrections are wanted only as a part of the state, which saves a pass.
        fused = not (job.iau or job.write_increment)
        with turn:
            (state, largest), *reduction = self._advance(steps, inputs, analysis if fused else None)
        products = {}
        if not fused:
            correction = state
            if job.iau:
                correction = results.iau_corrections(
                    correction, inputs.increments, inputs.cycle_gains, job.iau, job.iau_steps
                )
            state, largest = add(analysis, correction)
            if job.write_increment:
                products["smoother_increment"] = np.where(np.isnan(analysis), np.nan, correction)
        tally.largest_correction = largest
        if self.field.bounds:
            tally.counts["clipped"] += results.clip(state, *self.field.bounds)
            if job.write_increment:
                products["smoother_increment"] = state - analysis
        products["state"] = state
        if inputs.analysis_variance is not None:
            np.copyto(inputs.analysis_variance, np.nan, where=np.isnan(analysis))
            products["sd"], negative = results.smoothed_sd(
                inputs.analysis_variance, reduction[0][0], self.field.variance_floor
            )
            tally.counts["negative_variances"] += negative

        is_output = self.plan.archive.timeline.is_output[steps]
        target, position = self.plan.slots[self.block.field, steps.start].tolist()
        corner = (position, *(part.start for part in self.block.box))
        for kind, values in products.items():
            kept = values if is_output.all() else values[is_output]
            sink.write(target, self.names[kind], corner, kept.astype(dtype, copy=False))
        report(self.block.field, tally)
