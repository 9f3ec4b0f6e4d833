"""Times, their bounds and scalar coordinates for an output, gathered from the analysis files."""

from itertools import pairwise
from typing import Any

import numpy as np

from resmooth.archive.archive import Archive, Field
from resmooth.archive.conventions import coordinates
from resmooth.archive.conventions.decoding import Decoder, is_packed
from resmooth.archive.finding.catalogue import Entry
from resmooth.archive.reading.aligned import View
from resmooth.archive.time.clock import Clock
from resmooth.archive.time.file_times import clock_of, clock_of_bounds
from resmooth.options.quantities import SECOND
from resmooth.output.attributes import without_storage
from resmooth.output.companions import Companion

_CF_SYNONYMS = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}


class TimeCompanions:
    def __init__(
        self, archive: Archive, field: Field, steps: np.ndarray, time_dim: str | None
    ) -> None:
        aligned = field.analysis
        self.field, self.time_dim = field, time_dim
        self.dims = (time_dim,) if time_dim else ()
        self.clock, self.ticks = archive.timeline.clock, archive.timeline.ticks[steps]
        offset = archive.job.analysis.offset
        self.offset = round(self.clock.span(offset)) if offset else 0
        files, records = aligned.file[steps, 0], aligned.record[steps, 0]
        self.runs: list[tuple[Entry, View, np.ndarray]] = [
            (aligned.entries[files[start]], aligned.views[int(files[start])], records[start:stop])
            for start, stop in pairwise([0, *(np.flatnonzero(np.diff(files)) + 1), len(files)])
        ]

    def collect(self, names: list[str]) -> list[Companion]:
        """Those of `names` that every file has, and always a coordinate with the true time."""
        entry = self.runs[0][0]
        names = [name for name in names if all(name in run[0].small for run in self.runs)]
        parents = {
            bounds: name
            for name in names
            for bounds in coordinates.referred_to(
                entry.variables[name], coordinates.BOUNDS_ATTRIBUTES
            )
        }
        found = {name: one for name in names if (one := self._gather(name, parents.get(name)))}
        axis = self.time_dim or self.field.time_variable or "time"
        own = found.get(axis)
        is_dated = own is not None and " since " in str(own.attrs.get("units", ""))
        is_true = self.field.time_variable and (axis == self.field.time_variable or is_dated)
        if len({tuple(view.fixed.items()) for _, view, _ in self.runs}) > 1 and own is not None:
            is_true = is_true and len(np.unique(own.values)) == own.values.size  # Steps share it.
        if own is None or not is_true or own.dims != self.dims:
            found[axis] = self._from_ticks(axis)
            found = {name: one for name, one in found.items() if parents.get(name) != axis}
        return list(found.values())

    def _from_ticks(self, name: str) -> Companion:
        clock = self.clock.for_writing(self.ticks)
        attrs = _with_clock({"long_name": "time", "axis": "T"}, clock)
        attrs |= {"standard_name": "time"} if clock.calendar else {}
        values = clock.numbers(self.ticks)
        return Companion(name, self.dims, values if self.time_dim else values.reshape(()), attrs)

    def _gather(self, name: str, parent: str | None) -> Companion | None:
        entry, view, _ = self.runs[0]
        first = entry.variables[name]
        rest = tuple(dim for dim in first.dims if dim != view.time_dim and dim not in view.fixed)
        is_numeric = not coordinates.is_text(first)
        if is_numeric and len(rest) > bool(parent):
            return None  # It runs along a time dimension that the field does not have.
        pieces = [_records(name, *run) for run in self.runs]
        if len({piece.shape[1:] for piece in pieces}) > 1:
            return None
        values, attrs = np.concatenate(pieces), without_storage(first.attrs)
        owner = entry.variables[parent or name]
        is_time = owner.name == self.field.time_variable or " since " in owner.text("units").lower()
        if is_time and is_numeric:
            try:
                values, attrs = self._in_one_clock(name, parent, pieces, attrs)
            except ValueError:
                return None
        constant = view.time_dim not in first.dims and not is_time and (values == values[:1]).all()
        if not self.time_dim or constant:
            return Companion(name, rest, values[0, ...], attrs)
        return Companion(name, (self.time_dim, *rest), values, attrs)

    def _in_one_clock(
        self, name: str, parent: str | None, pieces: list[np.ndarray], attrs: dict[str, Any]
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Stored numbers are kept unless files differ in units, or readers would stumble."""
        owners = [entry.variables[parent or name] for entry, *_ in self.runs]
        is_the_time = owners[0].name == self.field.time_variable
        clocks = [clock_of(one, self.field.time_spec if is_the_time else None) for one in owners]
        clock = clocks[0]
        coarse = is_the_time and owners[0].dtype == np.float32
        awkward = clock.months or clock.unit < SECOND or coarse
        if rewritten := awkward or self.offset or len(set(clocks)) > 1:
            clock = clock.for_writing(self.ticks)
        if parent:
            entries = (entry for entry, *_ in self.runs)
            clocks = [
                clock_of_bounds(e.variables[name], c) for e, c in zip(entries, clocks, strict=True)
            ]
        if is_the_time and not parent and rewritten:
            values = clock.numbers(self.ticks)
        elif rewritten or set(clocks) != {clock}:
            ticks = [one.ticks(piece) for one, piece in zip(clocks, pieces, strict=True)]
            values = clock.numbers(np.concatenate(ticks) + self.offset)
        else:
            values = np.concatenate(pieces).astype(np.float64)
        if parent:  # CF bounds inherit these, and stale copies would contradict the parent.
            return values, {k: v for k, v in attrs.items() if k not in ("units", "calendar")}
        return values, _with_clock(attrs, clock)


def _records(name: str, entry: Entry, view: View, records: np.ndarray) -> np.ndarray:
    """One file's values for some records, with time first."""
    variable = entry.variables[name]
    values = entry.small[name][(*(view.fixed.get(dim, slice(None)) for dim in variable.dims), ...)]
    dims = [dim for dim in variable.dims if dim not in view.fixed]
    if view.time_dim in dims:
        values = np.moveaxis(values, dims.index(view.time_dim), 0)[records]
    else:
        values = np.broadcast_to(values, (len(records), *values.shape))
    return (
        Decoder.for_time(variable).decode(values, owned=False)[0] if is_packed(variable) else values
    )


def _with_clock(attrs: dict[str, Any], clock: Clock) -> dict[str, Any]:
    """Units such as "days since 0000-00-00" would stop xarray and CF checkers."""
    stated = str(attrs.get("calendar", "")).lower()
    attrs = attrs | ({"units": clock.units} if clock.units else {})
    if clock.calendar or stated:
        same = _CF_SYNONYMS.get(stated, "") == clock.calendar
        attrs["calendar"] = stated if same else clock.calendar or "none"
    return attrs
