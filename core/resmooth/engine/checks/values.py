"""Refuses values that cannot be data, and counts what is doubtful, as each block is read."""

from collections.abc import Callable

import numpy as np

from resmooth.archive.archive import Archive
from resmooth.archive.reading.reader import Values
from resmooth.engine.checks.findings import divergence_refusal
from resmooth.engine.checks.plausibility import find_divergence, impossible_value
from resmooth.engine.checks.tally import Tally
from resmooth.errors import InputError
from resmooth.gains.protocol import Block
from resmooth.job.model import SPREAD_KEYS
from resmooth.kernels import extents

_DIAGNOSIS_VALUES = 1 << 30
_MARK_IT = "If it marks missing values, list it under the source's `missing` key or give a --mask"


class ValueChecks:
    def __init__(
        self, archive: Archive, block: Block, read: Callable[[str, slice], Values]
    ) -> None:
        self.job, self.timeline = archive.job, archive.timeline
        self.field, self.block, self.read = archive.fields[block.field], block, read

    def place(self, steps: slice, at: tuple[np.intp, ...]) -> str:
        spatial = at[len(at) - len(self.block.box) :]
        where = [f"member {at[1]}"] if len(at) > 1 + len(spatial) else []
        for dim, part, index in zip(self.field.dims, self.block.box, spatial, strict=True):
            where.append(f"{dim} {part.start + index}")
        cycle = f"at cycle {self.timeline.label(steps.start + int(at[0]))}"
        return f"{cycle} (index {', '.join(where)})" if where else cycle

    def check(self, role: str, steps: slice, values: Values) -> np.ndarray:
        """Gives each step's extents."""
        aligned, array = self.field.inputs[role], values.array
        spans = extents(array)
        low, high = -float(np.fmax.reduce(spans[:, 0])), float(np.fmax.reduce(spans[:, 1]))
        wrong = impossible_value(array, low, high, allow_extremes=self.job.allow_extremes)
        remedy = _MARK_IT
        if wrong is not None and not np.isinf(wrong):
            remedy += "; if it is real, give --allow-extremes"
        if wrong is None and low < min(0, -1e-4 * high) and role in SPREAD_KEYS[:-1]:
            wrong, remedy = low, f"A variance or sd cannot be negative: check the name. {remedy}"
        if wrong is not None:
            at = np.unravel_index((array == wrong).argmax(), array.shape)
            if role in ("analysis", "increments", "forecast"):
                self._refuse_if_diverged(steps.start + int(at[0]), wrong)
            in_own_file = aligned.members is not None and aligned.members.dim is None
            raise InputError(
                aligned.label_at(steps.start + int(at[0]), int(at[1]) if in_own_file else 0),
                f"'{aligned.name}' holds {wrong:g} {self.place(steps, at)}, which is not data and "
                "would spoil every earlier time",
                remedy,
            )
        doubtful = role == "increments" and aligned.first_view.decoder.doubtful_range
        if doubtful and values.outside_valid_range:
            raise InputError(
                aligned.label_at(steps.start),
                f"'{aligned.name}' has values outside its valid range, which allows nothing below "
                "zero and so suits a state, not an increment",
                "Set the source's `valid_range` to ignore, or to apply if the range is meant",
            )
        return spans

    def _refuse_if_diverged(self, step: int, value: float) -> None:
        """An absurd value may be the end of a long decline, which is what the user must hear of."""
        if not np.isinf(value) and float(f"{value:.3g}") == float(f"{value:.6g}"):
            return  # Nothing but a fill is so round.
        stored, peaks = "increments" in self.field.inputs, []
        values_a_step = self.block.points * self.field.member_count
        first = max(0, step - _DIAGNOSIS_VALUES // values_a_step)
        length = max(1, (1 << 18) // values_a_step)
        for start in range(first, step + 1, length):
            part = slice(start, min(start + length, step + 1))
            analysis = self.read("analysis", part).array
            other = self.read("increments" if stored else "forecast", part).array
            both = analysis, other if stored else analysis - other
            peaks.append(np.stack([extents(values).max(1) for values in both], 1))
        states, increments = np.concatenate([np.full((first, 2), np.nan), *peaks]).T
        found = find_divergence(states, increments)
        if found and found.blow_up is not None and found.onset < step:
            raise divergence_refusal(self.field, self.timeline, found, states)

    def count(self, role: str, values: Values, analysis: np.ndarray, tally: Tally) -> None:
        tally.counts["outside_valid_range"] += values.outside_valid_range
        for chunk in values.absent:
            if not np.isnan(analysis[chunk.where]).all():
                tally.absent[role] += chunk.share  # type: ignore[assignment]
            elif role == "analysis":
                cycles = chunk.where.sum() / chunk.points / self.field.member_count
                tally.note_unstored(str(chunk.place), chunk.share, float(cycles))
