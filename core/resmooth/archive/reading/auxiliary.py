"""Inputs that need not have a record at every cycle: masks, decay fields and fields to compare."""

import math
from collections.abc import Callable

import numpy as np

from resmooth.archive.conventions import coordinates
from resmooth.archive.finding.catalogue import Entry
from resmooth.archive.finding.sources import Files
from resmooth.archive.grids.grid import Grid
from resmooth.archive.reading.aligned import AlignedSeries, align_series, unit_conversion
from resmooth.archive.time import cycle_pairing
from resmooth.archive.time.series import Series, require_same_clock
from resmooth.archive.time.sorted_sets import isin, positions
from resmooth.archive.time.spacing import cadence
from resmooth.archive.time.timeline import Timeline
from resmooth.errors import InputError
from resmooth.options.quantities import TIME_UNITS


def held_series(
    role: str,
    files: Files,
    name: str,
    grid: Grid,
    timeline: Timeline,
    find_times: Callable[[Files, str], Series],
    is_time: bool = False,
) -> AlignedSeries:
    """Constant, or each record holding until the next. With `is_time` its values become ticks."""
    steps, clock = timeline.ticks, timeline.clock
    series, rows = _constant(files, name, grid, timeline), np.zeros(len(steps), int)
    if not (is_static := series is not None):
        series = _on_the_clock(find_times(files, name), timeline)
        rows = np.searchsorted(series.ticks, steps + timeline.tolerance, side="right") - 1
        reach = series.ticks[-1] + 1.1 * cadence(series.ticks)
        if (uncovered := np.flatnonzero((rows < 0) | (steps > reach))).size:
            raise InputError(
                series.label(0),
                f"'{name}' varies in time and does not cover cycle {timeline.label(uncovered[0])}",
                "Give it records from the first cycle to the last",
            )

    def in_ticks(entry: Entry, units: str) -> tuple[float, float]:
        if not is_time:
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

    assert series is not None
    return align_series(role, series, rows, grid, in_ticks, is_static)


def _constant(files: Files, name: str, grid: Grid, timeline: Timeline) -> Series | None:
    entries, fixed, source = files.holding(name), files.selections(name), files.source
    variable = entries[0].variables[name]
    along = coordinates.time_dims(
        entries[0].variables, source.time.variable if source.time else None
    )
    along -= {*fixed[0], *grid.dims}
    timed = {dim: n for dim, n in zip(variable.dims, variable.shape, strict=True) if dim in along}
    length, record = math.prod(timed.values()), source.record or 0
    if len(entries) > 1 or (length > 1 and source.record is None):
        return None
    if not -length <= record < length:
        raise InputError(
            entries[0].label, f"'{name}' has no record {record}", "Count records from 0"
        )
    first = np.zeros((1, 1), np.int32)
    dims, when = [next(iter(timed), None)], timeline.ticks[:1]
    return Series(
        name,
        source,
        entries,
        dims,
        fixed,
        timeline.clock,
        "constant",
        when,
        first,
        first + record % length,
    )


def _on_the_clock(series: Series, timeline: Timeline) -> Series:
    name, clock = series.name, timeline.clock
    require_same_clock(
        name, series.label(0), series.clock, "the analysis", clock, timeline.ticks[0]
    )
    if (repeats := np.flatnonzero(np.diff(series.ticks) == 0)).size:
        raise InputError(
            series.label(repeats[0]),
            f"'{name}' has the time {clock.label(series.ticks[repeats[0]])} twice",
            "Narrow the glob or remove one",
        )
    return series


def compared_series(
    role: str, series: Series, analysis: Series, grid: Grid, timeline: Timeline, units: str
) -> AlignedSeries:
    """At the analysis's times where it has any, and otherwise in their windows."""
    series = _on_the_clock(series, timeline)
    paired = cycle_pairing.by_time(series, analysis.ticks, timeline.tolerance)
    if not isin(paired.ticks, analysis.ticks).any():
        paired = cycle_pairing.by_window(series, analysis, timeline.tolerance)
    paired = paired.take(np.argsort(paired.ticks, kind="stable"))
    rows = np.where(timeline.is_output, positions(timeline.ticks, paired.ticks), -1)
    if (rows < 0).all():
        raise InputError(
            series.source.label,
            f"'{series.name}' has no time in common with the analysis, which runs from "
            f"{timeline.label(0)} to {timeline.label(-1)}",
            "Check its period, or give the source an `offset`",
        )
    return align_series(role, paired, rows, grid, unit_conversion(role, paired, units))
