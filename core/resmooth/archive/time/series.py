"""One variable's records across its files, ordered by time and never by name."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from resmooth.archive.conventions import coordinates
from resmooth.archive.finding.catalogue import Entry
from resmooth.archive.time import file_times
from resmooth.archive.time.clock import Clock, Ticks, calendar_name
from resmooth.archive.time.file_times import Stamps
from resmooth.archive.time.path_dates import date_by_pattern, dates_in_path
from resmooth.errors import InputError
from resmooth.options.source import Source, TimeSpec

_TIME_REMEDY = (
    "Say where the time is with the source's `time` key in a job file: a variable, "
    "an attribute, or `path`"
)
_MOST_DATES_IN_A_PATH = 4


@dataclass(frozen=True)
class Series:
    name: str
    source: Source
    entries: list[Entry]
    time_dims: list[str | None]
    fixed: list[dict[str, int]]
    """For each file, the selected position along dimensions that are not part of the grid."""
    clock: Clock
    origin: str
    ticks: Ticks
    file: NDArray[np.int32]
    record: NDArray[np.int32]
    """`file` and `record` have a row for each tick, and a column for each record summed in it."""
    bounds: Ticks | None = None
    resolution: float = 0
    time_spec: TimeSpec | None = None
    one_epoch: bool = True
    doubts: str = ""
    """Why a likelier place for the time was passed over."""
    record_length: float | None = None
    """Ticks that one record of a tendency covers."""

    def take(self, rows: np.ndarray) -> "Series":
        return replace(
            self,
            ticks=self.ticks[rows],
            file=self.file[rows],
            record=self.record[rows],
            bounds=None if self.bounds is None else self.bounds[rows],
        )

    @property
    def cell_methods(self) -> str:
        return (
            self.entries[self.file[0, 0]].variables[self.name].text("cell_methods")
            if self.file.size
            else ""
        )

    def label(self, row: int) -> str:
        return self.entries[self.file[row, 0]].label

    def span(self, option: str, duration: str | float) -> float:
        try:
            return self.clock.span(duration)
        except ValueError as error:
            raise InputError(
                self.source.label,
                f"{option}: {error}",
                "Give dated archives a duration with a unit, and numbered ones a bare number",
            ) from None


Finder = Callable[[int], Stamps]


class _Search:
    """Tries each place where the time may be, and takes the first that suits every file."""

    def __init__(
        self,
        entries: list[Entry],
        name: str,
        fixed: list[dict[str, int]],
        source: Source,
        calendar: str,
    ) -> None:
        self.entries, self.name, self.fixed, self.source = entries, name, fixed, source
        self.calendar = calendar
        self._dims: dict[int, set[str]] = {}

    def stated(self, spec: TimeSpec) -> Iterator[Finder]:
        calendar = calendar_name(spec.calendar) if spec.calendar else self.calendar
        if isinstance(spec.path, str):
            yield partial(self._by_pattern, spec.path, calendar)
        elif spec.path:
            for which in range(_MOST_DATES_IN_A_PATH):
                yield partial(self._in_path, which, calendar)
        elif spec.attribute:
            yield lambda i: file_times.from_attributes(self.entries[i], spec, calendar)
        else:
            yield lambda i: self._variable(i, spec.variable or self._likeliest(i), spec, calendar)

    def usual(self) -> Iterator[Finder]:
        first = self.entries[0]
        field = first.variables[self.name]
        numbered = file_times.numbered_variables(first, field)
        in_units = bool(numbered) and Clock.from_units(numbered[0].text("units"), "none").has_unit
        if file_times.dated_variables(first, field):
            # A file that states dates is never overruled by a guess.
            yield from self.stated(TimeSpec())
            return
        if texts := file_times.text_variables(first):
            yield from self.stated(TimeSpec(variable=texts[0].name))
        if in_units:
            yield from self.stated(TimeSpec())
        if len(self.entries) > 1 or not numbered:
            yield from self.stated(TimeSpec(path=True))
        if numbered and not in_units:
            yield from self.stated(TimeSpec())
        if len(self.entries) == 1 and not numbered:
            yield self._positions

    def _likeliest(self, i: int) -> str:
        entry = self.entries[i]
        field = entry.variables[self.name]
        found = file_times.dated_variables(entry, field) or file_times.numbered_variables(
            entry, field
        )
        if not found:
            raise ValueError("there is no time variable")
        return found[0].name

    def _variable(self, i: int, name: str, spec: TimeSpec, calendar: str) -> Stamps:
        entry, fixed = self.entries[i], self.fixed[i]
        stamps = file_times.from_variable(entry, name, spec, calendar, fixed)
        began = entry.variables[name].text("standard_name") == "forecast_reference_time"
        is_stated = spec.variable or self.source.offset
        return file_times.at_valid_time(stamps, entry, fixed) if began and not is_stated else stamps

    def _by_pattern(self, pattern: str, calendar: str, i: int) -> Stamps:
        tick = date_by_pattern(self.entries[i].path, pattern, calendar)
        return Stamps(np.array([tick]), Clock(calendar), f"the path, as {pattern}")

    def _in_path(self, which: int, calendar: str, i: int) -> Stamps:
        dates = dates_in_path(self.entries[i].path, calendar)
        if len(dates) <= which:
            raise ValueError("the path holds no date")
        return Stamps(np.array([dates[which]]), Clock(calendar), "the path")

    def _positions(self, i: int) -> Stamps:
        dim, length = self.record_dim(i)
        if dim is None:
            raise ValueError("there is no time dimension")
        return Stamps(
            Clock(None).ticks(np.arange(length)), Clock(None), f"position along '{dim}'", dim
        )

    def record_dim(self, i: int, stated: str | None = None) -> tuple[str | None, int]:
        """The field's own time dimension, which need not be that of the time variable."""
        entry = self.entries[i]
        if id(entry.variables) not in self._dims:
            self._dims[id(entry.variables)] = coordinates.time_dims(entry.variables)
        field = entry.variables[self.name]
        sizes = {
            d: n for d, n in zip(field.dims, field.shape, strict=True) if d not in self.fixed[i]
        }
        for wanted in ({stated}, self._dims[id(entry.variables)]):
            if dims := [dim for dim in sizes if dim in wanted]:
                return dims[0], sizes[dims[0]]
        single = [dim for dim in sizes if dim in entry.header.unlimited and sizes[dim] == 1]
        return (single[0] if single else None), 1

    def records(self, finder: Finder, i: int) -> tuple[Stamps, np.ndarray]:
        stamps = finder(i)
        dim, length = self.record_dim(i, stamps.dim)
        records = np.arange(length)
        if (chosen := self.source.record) is not None:
            if not -length <= chosen < length:
                raise InputError(
                    self.entries[i].label,
                    f"'{self.name}' has no record {chosen}: it has {length}, counted from 0",
                    "Correct the source's `record`",
                )
            records = records[[chosen]]
            if len(stamps.ticks) == length:
                stamps.ticks = stamps.ticks[records]
                stamps.bounds = None if stamps.bounds is None else stamps.bounds[records]
        if len(stamps.ticks) != len(records):
            raise ValueError(
                f"{stamps.origin} gives {len(stamps.ticks)} time(s) for {length} record(s) of "
                f"'{self.name}' (the source's `record` key selects one)"
            )
        stamps.dim = dim
        return stamps, records


def build_series(
    entries: list[Entry],
    name: str,
    fixed: list[dict[str, int]],
    source: Source,
    preferred: Sequence[TimeSpec],
    calendar: str,
) -> Series:
    if not (source.time and (source.time.path or source.time.attribute)):
        entries, fixed = _step_by_step(entries, name, fixed, source)
    search = _Search(entries, name, fixed, source, calendar)
    try:
        # A convention's paths and ways of spelling dates as numbers yield to CF units.
        dated = {
            one.name for one in file_times.dated_variables(entries[0], entries[0].variables[name])
        }
        usable = [spec for spec in preferred if not (spec.format and spec.variable in dated)]
        last = [spec for spec in usable if spec.path is True and dated]
        first = [source.time] if source.time else [spec for spec in usable if spec not in last]
        finders = [finder for spec in first for finder in search.stated(spec)]
        if not source.time:
            finders += [
                *search.usual(),
                *(finder for spec in last for finder in search.stated(spec)),
            ]
    except ValueError as error:
        raise InputError(source.label, str(error), "Correct the `time` key") from None
    failures: dict[str, str] = {}
    repeated = None
    for finder in finders:
        found = []
        try:
            for i in range(len(entries)):
                found.append(search.records(finder, i))
        except InputError:
            raise
        except ValueError as error:
            failures.setdefault(str(error), entries[len(found)].label)
            continue
        series = replace(_join(entries, name, fixed, source, found), doubts="; ".join(failures))
        # One time in every file is a placeholder; a few repeats are a fault that the caller names.
        if len(entries) == 1 or series.ticks[0] != series.ticks[-1]:
            return series
        repeated = repeated or series
    if repeated:
        return repeated
    where = list(failures.values())[-1] if failures else entries[0].label
    raise InputError(where, f"no time was found for '{name}': {'; '.join(failures)}", _TIME_REMEDY)


def _step_by_step(
    entries: list[Entry], name: str, fixed: list[dict[str, int]], source: Source
) -> tuple[list[Entry], list[dict[str, int]]]:
    """A file stored by forecast and by step counts as one file for each step."""
    parts, known = [], dict[int, str | None]()
    stated = source.time and source.time.variable
    for entry, own in zip(entries, fixed, strict=True):
        field = entry.variables[name]
        if id(entry.variables) not in known:
            known[id(entry.variables)] = file_times.step_dim(entry, field, own)
        dim = known[id(entry.variables)]
        if stated and dim not in getattr(entry.variables.get(stated), "dims", ()):
            dim = None
        steps = [{dim: at} for at in range(field.shape[field.dims.index(dim)])] if dim else [{}]
        parts += [(entry, own | step) for step in steps]
    return [entry for entry, _ in parts], [own for _, own in parts]


def _join(
    entries: list[Entry],
    name: str,
    fixed: list[dict[str, int]],
    source: Source,
    found: list[tuple[Stamps, np.ndarray]],
) -> Series:
    stamps = [one for one, _ in found]
    ticks = np.concatenate([one.ticks for one in stamps])
    if not ticks.size:
        raise InputError(source.label, f"'{name}' has no records", "Check that the run wrote any")
    file = np.repeat(np.arange(len(entries), dtype=np.int32), [len(one.ticks) for one in stamps])
    earliest = int(ticks.argmin())
    first = stamps[file[earliest]]
    for entry, one in zip(entries, stamps, strict=True):
        if one.clock is not first.clock:
            require_same_clock(
                name,
                entry.label,
                one.clock,
                entries[file[earliest]].label,
                first.clock,
                ticks[earliest],
            )
    bounds = [one.bounds for one in stamps if one.bounds is not None]
    series = Series(
        name,
        source,
        entries,
        [one.dim for one in stamps],
        fixed,
        first.clock,
        first.origin,
        ticks,
        file[:, None],
        np.concatenate([records for _, records in found]).astype(np.int32)[:, None],
        np.sort(np.concatenate(bounds), axis=1) if len(bounds) == len(stamps) else None,
        max(one.resolution for one in stamps),
        first.variable,
        len({one.clock for one in stamps}) == 1,
    )
    if source.offset:
        shift = round(series.span("offset", source.offset))
        moved = None if series.bounds is None else series.bounds + shift
        origin = f"{series.origin}, offset by {source.offset}"
        series = replace(series, ticks=ticks + shift, bounds=moved, origin=origin)
    if (series.ticks[1:] >= series.ticks[:-1]).all():
        return series
    return series.take(np.argsort(series.ticks, kind="stable"))


def require_same_clock(
    name: str,
    label: str,
    clock: Clock,
    other_label: str,
    other: Clock,
    earliest: int,
    doubts: str = "",
) -> None:
    if not clock.agrees_with(other, earliest):
        raise InputError(
            label,
            f"the times of '{name}' are {clock.describe()}, but those in {other_label} are "
            f"{other.describe()}" + (f" ({doubts})" if doubts and not clock.calendar else ""),
            "If one is mislabelled, give its `calendar`, `units` or `format` under the source's "
            "`time` key",
        )
