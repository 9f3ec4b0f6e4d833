"""One block's inputs for some steps: read, masked, checked and made into increments and gains."""

from dataclasses import dataclass

import numpy as np

from resmooth.archive.archive import Archive
from resmooth.archive.feed import MEANINGS, Feed
from resmooth.archive.reader import Reader, Values
from resmooth.engine.findings import divergence_refusal
from resmooth.engine.layout import Block
from resmooth.engine.tally import Tally
from resmooth.errors import InputError
from resmooth.kernels import extents, fill_missing, zero_missing
from resmooth.smoothing import results
from resmooth.smoothing.plausibility import find_divergence, impossible_value

_UNCERTAINTY = tuple(role for role in MEANINGS if "_" in role)
_DIAGNOSIS_VALUES = 1 << 30


@dataclass
class Inputs:
    increments: np.ndarray
    gains: np.ndarray
    cycle_gains: np.ndarray
    """Over one cycle, also where the next step lies beyond a hole."""
    analysis: np.ndarray | None = None
    analysis_variance: np.ndarray | None = None
    variance_increments: np.ndarray | None = None


class BlockInputs:
    def __init__(self, archive: Archive, block: Block, reader: Reader) -> None:
        self.job, self.timeline = archive.job, archive.timeline
        self.field, self.block, self.reader = archive.fields[block.field], block, reader
        self._constant: dict[str, np.ndarray] = {}

    def read(self, steps: slice, tally: Tally | None) -> Inputs:
        """Without a tally only what the carry needs is read; the owning task does the checks."""
        feeds = self.field.feeds
        roles = [role for role in feeds if role in MEANINGS]
        if tally is None and "increments" in feeds:
            unneeded = {"analysis", *(_UNCERTAINTY[:-1] if "variance_increments" in feeds else ())}
            roles = [role for role in roles if role not in unneeded]
        read = {role: self._masked(role, steps) for role in roles}
        arrays = {role: values.array for role, values in read.items()}
        spans = {}
        if tally is not None:
            for role, values in read.items():
                spans[role] = self._check(feeds[role], steps, values)
                self._count(role, values, arrays["analysis"], tally)
        analysis = arrays.get("analysis")

        main = "increments" if "increments" in feeds else "forecast"
        increments = arrays[main]
        if main == "forecast":
            increments = np.subtract(arrays["analysis"], increments, dtype=np.float64)
        if tally is not None:
            tally.extents[:, :2] = spans["analysis"]
            tally.extents[:, 2:] = (
                spans["increments"] if main == "increments" else extents(increments)
            )
        self._zero_missing(
            "missing_increments", increments, feeds[main].file[steps, 0] >= 0, analysis, tally
        )
        inputs = Inputs(increments, *self._gains(steps, analysis if tally else None), analysis)

        if self.field.has_uncertainty:
            given = {role: arrays[role] for role in _UNCERTAINTY if role in arrays}
            if len(given) == 1:
                reduction = given["variance_increments"]
            else:
                inputs.analysis_variance, reduction = results.variance_terms(given)
            is_cycle = self.timeline.is_cycle[steps]
            reduction[~is_cycle] = 0
            if tally is not None:
                tally.counts["variance_rose"] += int(np.count_nonzero(reduction < 0))
                tally.counts["variance_fell"] += int(np.count_nonzero(reduction > 0))
            self._zero_missing("missing_variance_increments", reduction, is_cycle, analysis, tally)
            inputs.variance_increments = reduction
        return inputs

    def _held(self, role: str, steps: slice) -> np.ndarray:
        feed = self.field.feeds[role]
        if role in self._constant:
            return self._constant[role]
        values = self.reader.read(
            feed, slice(0, 1) if feed.is_static else steps, self.block.box
        ).array
        if role == "mask":
            values = (values == 0) | np.isnan(values)
        if feed.is_static:
            self._constant[role] = values
        return values

    def _masked(self, role: str, steps: slice) -> Values:
        values = self.reader.read(self.field.feeds[role], steps, self.block.box)
        if "mask" in self.field.feeds:
            np.copyto(values.array, np.nan, where=self._held("mask", steps))
        return values

    @staticmethod
    def _zero_missing(
        count: str,
        values: np.ndarray,
        expected: np.ndarray,
        analysis: np.ndarray | None,
        tally: Tally | None,
    ) -> None:
        values[~expected] = 0
        if tally is None or analysis is None:
            fill_missing(values, 0)
        else:
            tally.counts[count] += zero_missing(analysis, values)

    def _gains(self, steps: slice, analysis: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        rule = self.field.decay
        assert rule is not None
        if rule.values is not None:
            box = (
                part if size > 1 else slice(None)
                for part, size in zip(self.block.box, rule.values.shape[1:], strict=True)
            )
            values = rule.values[(slice(None), *box)]
        else:
            values = self._decay_field(steps, analysis)
        cycles, ticks = self.timeline.cycles_to_next[steps], self.timeline.ticks_to_next[steps]
        gains = rule.gains(values, cycles, ticks)
        if self.job.iau != "end" or (cycles == 1).all():
            return gains, gains
        return gains, rule.gains(values, np.ones_like(cycles), ticks / cycles)

    def _decay_field(self, steps: slice, analysis: np.ndarray | None) -> np.ndarray:
        assert self.field.decay is not None
        feed, kind = self.field.feeds["decay"], self.field.decay.kind
        values = self._held("decay", steps)
        unusable = ~((values >= 0) & (values < (1 if kind == "gamma" else np.inf)))
        if analysis is not None and (faults := unusable & ~np.isnan(analysis)).any():
            at = np.unravel_index(faults.argmax(), faults.shape)
            value = np.broadcast_to(values, faults.shape)[at]
            raise InputError(
                feed.label_at(steps.start + int(at[0])),
                f"'{feed.name}' is {'missing' if np.isnan(value) else f'{value:g}'} "
                f"{self._place(steps, at)}, where the analysis has a value",
                "Give gamma in [0, 1), or tau of 0 or more, wherever there is data",
            )
        return np.where(unusable, 0, values).astype(np.float64, copy=False)

    def _place(self, steps: slice, at: tuple[np.intp, ...]) -> str:
        where = [
            f"{dim} {part.start + i}"
            for dim, part, i in zip(self.field.dims, self.block.box, at[1:], strict=True)
        ]
        return f"at cycle {self.timeline.label(steps.start + int(at[0]))}" + (
            f" (index {', '.join(where)})" if where else ""
        )

    def _check(self, feed: Feed, steps: slice, values: Values) -> np.ndarray:
        array = values.array
        spans = extents(array)
        low, high = (np.fmax.reduce(spans) * (-1, 1)).tolist()
        wrong = impossible_value(array, low, high, allow_extremes=self.job.allow_extremes)
        remedy = (
            "If it marks missing values, list it under the source's `missing` key or give a --mask"
        )
        if wrong is not None and not np.isinf(wrong):
            remedy += "; if it is real, give --allow-extremes"
        if wrong is None and low < 0 and feed.role in _UNCERTAINTY[:-1]:
            if low > -1e-4 * high:  # Packing and rounding take a zero just below zero.
                np.maximum(array, 0, out=array)
            else:
                wrong, remedy = (
                    low,
                    f"A variance or sd cannot be negative: check the name. {remedy}",
                )
        if wrong is not None:
            at = np.unravel_index((array == wrong).argmax(), array.shape)
            if feed.role not in _UNCERTAINTY:
                self._refuse_if_diverged(steps.start + int(at[0]), wrong)
            raise InputError(
                feed.label_at(steps.start + int(at[0])),
                f"'{feed.name}' holds {wrong:g} {self._place(steps, at)}, which is not data and "
                "would spoil every earlier time",
                remedy,
            )
        if (
            values.outside_valid_range
            and feed.role == "increments"
            and feed.first_view.decoder.doubtful_range
        ):
            raise InputError(
                feed.label_at(steps.start),
                f"'{feed.name}' has values outside its valid range, which allows nothing below "
                "zero and so suits a state, not an increment",
                "Set the source's `valid_range` to ignore, or to apply if the range is meant",
            )
        return spans

    def _refuse_if_diverged(self, step: int, value: float) -> None:
        """An absurd value may be the end of a long decline, which is what the user must hear of."""
        if not np.isinf(value) and float(f"{value:.3g}") == float(f"{value:.6g}"):
            return  # Nothing but a fill is so round.
        feeds, peaks = self.field.feeds, []
        first = max(0, step - _DIAGNOSIS_VALUES // self.block.points)
        length = max(1, (1 << 18) // self.block.points)
        for start in range(first, step + 1, length):
            part = slice(start, min(start + length, step + 1))
            analysis = self._masked("analysis", part).array
            other = self._masked("increments" if "increments" in feeds else "forecast", part).array
            increments = other if "increments" in feeds else analysis - other
            peaks.append(np.stack([extents(values).max(1) for values in (analysis, increments)], 1))
        states, increments = np.concatenate([np.full((first, 2), np.nan), *peaks]).T
        found = find_divergence(states, increments)
        if found and found.blow_up is not None and found.onset < step:
            raise divergence_refusal(self.field, self.timeline, found, states)

    def _count(self, role: str, values: Values, analysis: np.ndarray, tally: Tally) -> None:
        tally.counts["outside_valid_range"] += values.outside_valid_range
        for chunk in values.absent:
            if not np.isnan(analysis[chunk.where]).all():
                tally.absent[role] += chunk.share  # type: ignore[assignment]
            elif role == "analysis":
                tally.note_unstored(
                    str(chunk.place), chunk.share, float(chunk.where.sum() / chunk.points)
                )
