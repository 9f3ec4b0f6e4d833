"""Turns a job into an aligned archive: one timeline, and for each variable the feeds it needs."""

import contextlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from resmooth import limits
from resmooth.archive import coordinates
from resmooth.archive.catalogue import Admit, Entry
from resmooth.archive.clock import Clock
from resmooth.archive.decay_rule import DecayRule, stated_values
from resmooth.archive.discovery import discover
from resmooth.archive.feed import MEANINGS, Feed, build_feed, grid_of, unit_conversion
from resmooth.archive.field_names import Choice, choose_fields, companion_name, require_names
from resmooth.archive.file_times import dated_variables
from resmooth.archive.formats.container import Shape
from resmooth.archive.grids import Grid
from resmooth.archive.series import Series, build_series, require_same_clock
from resmooth.archive.sorted_sets import positions
from resmooth.archive.sources import Files, Sources
from resmooth.archive.spacing import cadence
from resmooth.archive.timeline import Aligner, Timeline
from resmooth.description.decay import Kind, Setting, describe_setting
from resmooth.description.per_variable import Bounds, each
from resmooth.description.quantities import TIME_UNITS
from resmooth.description.source import Source, TimeSpec
from resmooth.errors import InputError
from resmooth.job import Job
from resmooth.progress import Progress, silent


@dataclass(frozen=True, eq=False)
class Field:
    """One variable to smooth."""

    name: str
    dims: tuple[str, ...]
    shape: Shape
    dtype: np.dtype[Any]
    feeds: dict[str, Feed]
    decay: DecayRule | None
    bounds: Bounds | None
    variance_floor: float | None
    time_spec: TimeSpec | None
    """The analysis's variable that the time came from, if it holds plain CF numbers."""

    @property
    def time_variable(self) -> str | None:
        return self.time_spec.variable if self.time_spec else None

    @property
    def analysis(self) -> Feed:
        return self.feeds["analysis"]

    @property
    def has_uncertainty(self) -> bool:
        return any("_" in role for role in self.feeds)

    @property
    def points(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True, eq=False)
class Archive:
    job: Job
    timeline: Timeline
    fields: list[Field]
    convention: str
    entries: list[Entry]
    left_out: dict[str, str]
    notes: list[str]
    warnings: list[str]


def open_archive(job: Job, progress: Progress = silent, admit: Admit | None = None) -> Archive:
    sources = Sources(job, progress, admit)
    choices, left_out = choose_fields(sources, job.uncertainty)
    builder = _Builder(job, sources, choices)
    fields = [builder.field(position) for position in range(len(choices))]
    return Archive(
        job,
        builder.timeline,
        fields,
        sources.convention.name,
        list(sources.catalogue.entries.values()),
        left_out,
        list(dict.fromkeys(sources.notes + builder.aligner.notes)),
        list(dict.fromkeys(builder.aligner.warnings)),
    )


class _Builder:
    def __init__(self, job: Job, sources: Sources, choices: list[Choice]) -> None:
        self.job, self.sources, self.choices = job, sources, choices
        self.names = [choice["analysis"][1] for choice in choices]
        self.calendar = _calendar(choices[0])
        self.series = [
            {role: self._series(*place) for role, place in choice.items() if role in MEANINGS}
            for choice in choices
        ]
        self.aligner = Aligner(job, self.series, sources.convention)
        self.timeline = self.aligner.timeline()
        if job.iau and not self.timeline.is_cycle.all():
            raise InputError(
                job.analysis.label,
                "--iau needs one stored state per window, and these analyses come more often",
                "Select the windows' means or ends with a narrower glob or the source's `record`",
            )
        self.kind: Kind = "gamma" if job.tau is None else "tau"
        self.decays: dict[str, Setting] = each(self.kind, getattr(job, self.kind), self.names)
        if self.decays and (lacking := [name for name in self.names if name not in self.decays]):
            raise InputError(
                self.kind,
                f"there is no value for '{lacking[0]}'",
                "Give one for every variable, or name the variables to smooth as in 'path#name'",
            )
        self.bounds: dict[str, Bounds] = each("bounds", job.bounds, self.names)
        self.floors: dict[str, float] = each("variance_floor", job.variance_floor, self.names)

    def _series(self, files: Files, name: str) -> Series:
        times = self.sources.convention.times
        return build_series(
            files.holding(name), name, files.selections(name), files.source, times, self.calendar
        )

    def field(self, position: int) -> Field:
        name, by_role = self.names[position], self.series[position]
        analysis = by_role["analysis"]
        first = analysis.file[0, 0]
        variable = analysis.entries[first].variables[name]
        if (
            not 0
            < math.prod(
                n
                for d, n in zip(variable.dims, variable.shape, strict=True)
                if d != analysis.time_dims[first]
            )
            <= limits.FIELD_POINTS
        ):
            raise InputError(
                analysis.label(0),
                f"'{name}' has the shape {variable.shape}: empty, or over the limit of "
                f"{limits.FIELD_POINTS:,} points a cycle",
                "Check that the file is sound",
            )
        grid = grid_of(analysis, first, np.flatnonzero(analysis.file[:, 0] == first))
        units = analysis.source.units or variable.text("units")
        feeds = {}
        for role, series in by_role.items():
            rows = positions(self.timeline.ticks, series.ticks)
            if (rows < 0).all():
                raise InputError(
                    series.source.label,
                    f"'{series.name}' has no cycle in the period",
                    "Choose a longer period",
                )
            feeds[role] = build_feed(role, series, rows, grid, unit_conversion(role, series, units))
        if "mask" in self.choices[position]:
            feeds["mask"] = self._held("mask", *self.choices[position]["mask"], grid)

        decay, setting = None, self.decays.get(name)
        if isinstance(setting, Source):
            files = self.sources.load(self.kind, setting, discover(setting))
            require_names(files)
            feeds["decay"] = self._held(
                "decay",
                files,
                companion_name(files, self.kind, name, position, len(self.names)),
                grid,
            )
            decay = DecayRule(self.kind, describe_setting(setting), None)
        elif setting is not None:
            decay = DecayRule(
                self.kind,
                describe_setting(setting),
                stated_values(self.kind, setting, name, grid, self.timeline.clock),
            )
        dtype = np.result_type(*{view.decoder.dtype for view in feeds["analysis"].distinct_views})
        return Field(
            name,
            grid.dims,
            grid.shape,
            dtype,
            feeds,
            decay,
            self.bounds.get(name),
            self.floors.get(name),
            analysis.time_spec,
        )

    def _held(self, role: str, files: Files, name: str, grid: Grid) -> Feed:
        """A mask or a decay field: constant, or each record holding until the next."""
        entries, steps, clock = files.holding(name), self.timeline.ticks, self.timeline.clock
        variable, fixed = entries[0].variables[name], files.selections(name)
        time_name = files.source.time.variable if files.source.time else None
        along = (
            coordinates.time_dims(entries[0].variables, time_name) - set(fixed[0]) - set(grid.dims)
        )
        timed = {
            dim: size
            for dim, size in zip(variable.dims, variable.shape, strict=True)
            if dim in along
        }
        static = len(entries) == 1 and (
            math.prod(timed.values()) == 1 or files.source.record is not None
        )
        if static:
            length, record = math.prod(timed.values()), files.source.record or 0
            if not -length <= record < length:
                raise InputError(
                    entries[0].label, f"'{name}' has no record {record}", "Count records from 0"
                )
            one = np.zeros((1, 1), np.int32)
            series = Series(
                name,
                files.source,
                entries,
                [next(iter(timed), None)],
                fixed,
                clock,
                "constant",
                steps[:1],
                one,
                one + record % length,
            )
            rows = np.zeros(len(steps), int)
        else:
            series = self._series(files, name)
            require_same_clock(
                name, series.label(0), series.clock, self.job.analysis.label, clock, steps[0]
            )
            rows = np.searchsorted(series.ticks, steps + self.timeline.tolerance, side="right") - 1
            reach = series.ticks[-1] + 1.1 * cadence(series.ticks)
            if (uncovered := np.flatnonzero((rows < 0) | (steps > reach))).size or (
                np.diff(series.ticks) == 0
            ).any():
                cause = (
                    f"does not cover cycle {self.timeline.label(uncovered[0])}"
                    if uncovered.size
                    else "has a time twice"
                )
                raise InputError(
                    series.label(0),
                    f"'{name}' varies in time and {cause}",
                    "Give it one record for each time, from the first cycle to the last",
                )

        def in_ticks(entry: Entry, units: str) -> tuple[float, float]:
            if role == "mask" or self.kind == "gamma":
                return 1, 0
            if clock.has_unit and units.lower() in TIME_UNITS:
                return TIME_UNITS[units.lower()], 0
            if not clock.calendar and units.lower() not in TIME_UNITS:
                return clock.unit, 0
            raise InputError(
                entry.label,
                f"the units of tau ('{name}') are '{units}', and the archive's times are "
                f"{clock.describe()}",
                "Give it units such as 'days', in the file or with the source's `units` key",
            )

        return build_feed(role, series, rows, grid, in_ticks, static)


def _calendar(choice: Choice) -> str:
    """The calendar for dates that come without one, as those in paths do."""
    for files, name in choice.values():
        entry = files.holding(name)[0]
        stated = files.source.time.calendar if files.source.time else None
        found = [one.text("calendar") for one in dated_variables(entry, entry.variables[name])]
        for calendar in filter(None, [stated, *found]):
            with contextlib.suppress(ValueError):  # Reported with the file when its time is read.
                if known := Clock.from_units("days since 2000-01-01", calendar).calendar:
                    return known
    return "standard"
