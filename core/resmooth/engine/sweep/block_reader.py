"""One block's inputs for some steps: read, masked, checked and made into increments."""

from dataclasses import dataclass

import numpy as np

from resmooth.archive.archive import Archive
from resmooth.archive.reading.aligned import MEANINGS, UNCERTAINTY_ROLES
from resmooth.archive.reading.reader import Reader, Values
from resmooth.engine.checks.tally import Tally
from resmooth.engine.checks.values import ValueChecks
from resmooth.engine.planning.layout import Block
from resmooth.errors import InputError
from resmooth.kernels import extents, fill_missing, zero_missing
from resmooth.smoothing import bias, results


@dataclass
class Inputs:
    """NaN marks missing until `BlockReader.complete`. An ensemble's fields are its mean's."""

    increments: np.ndarray
    analysis: np.ndarray | None = None
    analysis_variance: np.ndarray | None = None
    forecast_variance: np.ndarray | None = None
    variance_increments: np.ndarray | None = None
    members: tuple[np.ndarray, np.ndarray] | None = None
    """The analysis's and the forecast's, by time and then member."""


class BlockReader:
    def __init__(self, archive: Archive, block: Block, reader: Reader) -> None:
        self.job, self.timeline = archive.job, archive.timeline
        self.field, self.block, self.reader = archive.fields[block.field], block, reader
        self.main = "increments" if "increments" in self.field.inputs else "forecast"
        self.archive = archive
        self.bias: np.ndarray | None = None
        self._constant: dict[str, np.ndarray] = {}

    @property
    def checks(self) -> ValueChecks:
        # Not stored: that would be a reference cycle, and keep a finished tile's arrays alive.
        return ValueChecks(self.archive, self.block, self.masked)

    def read(self, steps: slice, tally: Tally | None) -> Inputs:
        """Without a tally only what the carry needs is read; the owning task does the checks."""
        roles = [role for role in self.field.inputs if role in MEANINGS]
        if tally is None and self.main == "increments":
            roles.remove("analysis")
        if tally is None and "variance_increments" in roles and not self.field.variance_form:
            roles = [role for role in roles if role not in UNCERTAINTY_ROLES[:-1]]
        read = {role: self.masked(role, steps) for role in roles}
        arrays = {role: values.array for role, values in read.items()}
        spans = {}
        for role, values in read.items() if tally else ():
            assert tally is not None
            spans[role] = self.checks.check(role, steps, values)
            self.checks.count(role, values, arrays["analysis"], tally)

        members = (arrays["analysis"], arrays["forecast"]) if self.field.ensemble else None
        if members:
            arrays = {
                role: values.mean(axis=1, dtype=np.float64) for role, values in arrays.items()
            }
        increments = arrays[self.main]
        if self.main == "forecast":
            increments = np.subtract(arrays["analysis"], increments, dtype=np.float64)
        if tally is not None:
            tally.extents[:, :2] = spans["analysis"]
            tally.extents[:, 2:] = (
                spans["increments"] if "increments" in spans else extents(increments)
            )

        inputs = Inputs(increments, arrays.get("analysis"), members=members)
        given = {role: arrays[role] for role in UNCERTAINTY_ROLES if role in arrays}
        if len(given) == 1:
            inputs.variance_increments = given["variance_increments"]
        elif given:
            inputs.analysis_variance, inputs.variance_increments = results.variance_terms(given)
            if self.field.variance_form:
                inputs.forecast_variance = results.forecast_variance(given)
        return inputs

    def complete(self, steps: slice, inputs: Inputs, tally: Tally | None) -> Inputs:
        """Remove any bias, and count whatever is missing as zero."""
        if tally is not None and self.job.gain:
            _compare_with_spread(inputs, tally)
        if self.bias is not None:
            inputs.increments = inputs.increments - bias.evaluate(self.bias, self.bias_terms(steps))
        stored = self.field.inputs[self.main].file[steps, 0] >= 0
        pending = {"missing_increments": (inputs.increments, stored)}
        if (reduction := inputs.variance_increments) is not None:
            pending["missing_variance_increments"] = reduction, self.timeline.is_cycle[steps]
        for count, (values, expected) in pending.items():
            values[~expected] = 0
            if tally is None or inputs.analysis is None:
                fill_missing(values, 0)
            else:
                tally.counts[count] += zero_missing(inputs.analysis, values)
        if tally is not None and reduction is not None:
            tally.counts["variance_rose"] += int(np.count_nonzero(reduction < 0))
            tally.counts["variance_fell"] += int(np.count_nonzero(reduction > 0))
        return inputs

    def bias_terms(self, steps: slice) -> np.ndarray:
        years = self.timeline.ticks[steps] / self.timeline.clock.year
        return bias.basis(years, self.job.remove_bias == "seasonal")

    def masked(self, role: str, steps: slice) -> Values:
        values = self.reader.read(self.field.inputs[role], steps, self.block.box)
        if "mask" in self.field.inputs:
            left_out = self._held("mask", steps)
            has_members = values.array.ndim > left_out.ndim
            np.copyto(values.array, np.nan, where=left_out[:, None] if has_members else left_out)
        return values

    def _held(self, role: str, steps: slice) -> np.ndarray:
        aligned = self.field.inputs[role]
        if role in self._constant:
            return self._constant[role]
        values = self.reader.read(
            aligned, slice(0, 1) if aligned.is_static else steps, self.block.box
        ).array
        if role == "mask":
            values = (values == 0) | np.isnan(values)
        if aligned.is_static:
            self._constant[role] = values
        return values

    def decay_field(self, steps: slice, analysis: np.ndarray | None) -> np.ndarray:
        """Refused if it is out of range where the analysis, if given, has a value."""
        assert self.field.decay is not None
        aligned, values = self.field.inputs["decay"], self._held("decay", steps)
        unusable = ~self.field.decay.allows(values)
        if analysis is not None and (faults := unusable & ~np.isnan(analysis)).any():
            at = np.unravel_index(faults.argmax(), faults.shape)
            value = np.broadcast_to(values, faults.shape)[at]
            raise InputError(
                aligned.label_at(steps.start + int(at[0])),
                f"'{aligned.name}' is {'missing' if np.isnan(value) else f'{value:g}'} "
                f"{self.checks.place(steps, at)}, where the analysis has a value",
                "Give gamma in [0, 1), rho in [0, 1] or tau of 0 or more wherever there is data",
            )
        return np.where(unusable, 0, values).astype(np.float64, copy=False)


def _compare_with_spread(inputs: Inputs, tally: Tally) -> None:
    variance = inputs.members[1].var(axis=1, ddof=1) if inputs.members else inputs.forecast_variance
    if variance is not None:
        both = ~np.isnan(variance + inputs.increments)
        tally.powers[0] += float(np.square(inputs.increments).sum(where=both, dtype=np.float64))
        tally.powers[1] += float(variance.sum(where=both, dtype=np.float64))
