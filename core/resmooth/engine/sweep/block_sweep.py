"""One block's way back through time with a pointwise gain: inputs in, results out."""

from collections.abc import Callable

import numpy as np

from resmooth.archive.reading.reader import Reader
from resmooth.engine.checks.tally import Tally
from resmooth.engine.planning.layout import Block
from resmooth.engine.planning.plan import Plan
from resmooth.engine.sweep.block_reader import BlockReader, Inputs
from resmooth.engine.sweep.threads import Turn
from resmooth.kernels.portable import add
from resmooth.smoothing import results
from resmooth.smoothing.sweep import Sweep, start_sweep
from resmooth.smoothing.variance_gain import variance_gains

Products = dict[str, np.ndarray]
Deliver = Callable[[Block, slice, Products, Tally], None]


class BlockSweep:
    def __init__(self, plan: Plan, block: Block, reader: Reader, rho: np.ndarray | None) -> None:
        """`rho` is the estimate, where the variance gain was given none."""
        self.block, self.field = block, plan.archive.fields[block.field]
        self.job, self.timeline = plan.archive.job, plan.archive.timeline
        self.inputs = [BlockReader(plan.archive, block, reader)]
        self.sweeps = [
            start_sweep(block.shape, plan.lag) for _ in range(1 + self.field.has_uncertainty)
        ]
        self.total_gain: np.ndarray = np.ones(())
        """The product of the gains so far: how much of an incoming carry would be left."""
        assert self.field.decay is not None
        self.rule = self.field.decay
        self.decay = self.rule.values if rho is None else rho
        if self.decay is not None:
            parts = zip(block.box, self.decay.shape[1:], strict=True)
            self.decay = self.decay[:, *(part if size > 1 else slice(None) for part, size in parts)]
        self.next_variance: np.ndarray | None = None

    @property
    def carries(self) -> list[np.ndarray]:
        return [sweep.carry for sweep in self.sweeps if isinstance(sweep, Sweep)]

    def _read(self, steps: slice, tally: Tally | None) -> tuple[Inputs, np.ndarray]:
        source = self.inputs[0]
        inputs = source.complete(steps, source.read(steps, tally), tally)
        if self.decay is not None:
            return inputs, self.decay
        return inputs, source.decay_field(steps, inputs.analysis if tally else None)

    def _gains(self, steps: slice, inputs: Inputs, decay: np.ndarray) -> np.ndarray:
        """Called in turn, as the variance gain looks at the step that was swept last."""
        timeline = self.timeline
        gains = self.rule.gains(
            decay, timeline.cycles_to_next[steps], timeline.ticks_to_next[steps]
        )
        if not (form := self.field.variance_form):
            return gains
        assert inputs.analysis_variance is not None and inputs.forecast_variance is not None
        if self.next_variance is None and steps.stop < len(timeline.ticks):
            self.next_variance = (
                self.inputs[0].read(slice(steps.stop, steps.stop + 1), None).forecast_variance
            )
        last = (
            np.zeros((1, *self.block.shape)) if self.next_variance is None else self.next_variance
        )
        following = np.concatenate([inputs.forecast_variance[1:], last])
        self.next_variance = inputs.forecast_variance[:1].copy()
        return variance_gains(gains, inputs.analysis_variance, following, form)

    def _advance(
        self, steps: slice, inputs: Inputs, gains: np.ndarray, analysis: np.ndarray | None = None
    ) -> list[tuple[np.ndarray, float]]:
        is_cycle = self.timeline.is_cycle[steps]
        swept = [self.sweeps[0].advance(inputs.increments, gains, is_cycle, analysis)]
        if inputs.variance_increments is not None:
            swept.append(self.sweeps[1].advance(inputs.variance_increments, gains**2, is_cycle))
        return swept

    def absorb(self, steps: slice, turn: Turn) -> None:
        """Take the steps into the carry and write nothing."""
        inputs, decay = self._read(steps, None)
        with turn:
            gains = self._gains(steps, inputs, decay)
            self._advance(steps, inputs, gains)
            self.total_gain = self.total_gain * gains.prod(axis=0)

    def smooth(self, steps: slice, turn: Turn, deliver: Deliver) -> None:
        job, tally = self.job, Tally.empty(steps)
        inputs, decay = self._read(steps, tally)
        assert inputs.analysis is not None
        analysis = inputs.analysis.astype(
            np.result_type(inputs.analysis, self.field.dtype), copy=False
        )
        # Usually the corrections are wanted only as a part of the state, which saves a pass.
        fused = not (job.iau or job.write_increment)
        with turn:
            gains = self._gains(steps, inputs, decay)
            (swept, largest), *reduction = self._advance(
                steps, inputs, gains, analysis if fused else None
            )
        if job.iau:
            cycles, ticks = self.timeline.cycles_to_next[steps], self.timeline.ticks_to_next[steps]
            one_cycle = self.rule.gains(decay, np.ones_like(cycles), ticks / cycles)
            swept = results.iau_corrections(
                swept, inputs.increments, one_cycle, job.iau, job.iau_steps
            )
        products = {"state": swept}
        if not fused:
            products["state"], largest = add(analysis, swept)
        tally.largest_correction = largest
        if self.field.bounds:
            tally.counts["clipped"] += results.clip(products["state"], *self.field.bounds)
        if job.write_increment:
            unclipped = np.where(np.isnan(analysis), np.nan, swept)
            products["smoother_increment"] = (
                products["state"] - analysis if self.field.bounds else unclipped
            )
        if inputs.analysis_variance is not None and job.uncertainty:
            products["sd"] = self._sd(inputs.analysis_variance, reduction[0][0], analysis, tally)
        deliver(self.block, steps, products, tally)

    def _sd(
        self, variance: np.ndarray, reduction: np.ndarray, analysis: np.ndarray, tally: Tally
    ) -> np.ndarray:
        np.copyto(variance, np.nan, where=np.isnan(analysis))
        if self.field.variance_form:  # Only rounding could take it below zero.
            reduction = np.minimum(reduction, variance)
        sd, negative = results.smoothed_sd(variance, reduction, self.field.variance_floor)
        tally.counts["negative_variances"] += negative
        return sd
