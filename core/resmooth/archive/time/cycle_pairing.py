"""Moves a source's records onto the analysis times that they belong to."""

from dataclasses import replace

import numpy as np

from resmooth.archive.time.clock import Ticks
from resmooth.archive.time.series import Series
from resmooth.archive.time.sorted_sets import isin
from resmooth.archive.time.spacing import cadence
from resmooth.errors import InputError


def default_tolerance(analysis: Series, others: list[Series]) -> int:
    """A hundredth of the shortest step, or the rounding of the stored times if that is more."""
    steps = np.diff(analysis.ticks)
    shortest = int(steps[steps > 0].min(initial=2**62))
    rounding = max(one.resolution for one in (analysis, *others))
    if shortest == 2**62:
        return max(1000, round(rounding))
    return round(min(max(shortest / 100, rounding), shortest / 2.5))


def by_time(series: Series, analysis: Ticks, tolerance: int) -> Series:
    if np.array_equal(series.ticks, analysis):
        return series
    after = np.searchsorted(analysis, series.ticks).clip(0, len(analysis) - 1)
    before = (after - 1).clip(0)
    distances = np.abs(analysis[[before, after]] - series.ticks)
    nearest = analysis[np.where(distances[0] <= distances[1], before, after)]
    return replace(series, ticks=np.where(distances.min(0) <= tolerance, nearest, series.ticks))


def by_window(series: Series, analysis: Series, tolerance: int) -> Series:
    """A window holds its start and not its end. Without bounds it is centred on the analysis."""
    ticks = analysis.ticks
    if analysis.bounds is not None and _has_bounds(analysis):
        starts, ends = analysis.bounds.T
    else:
        half = cadence(ticks) // 2 or 43_200_000_000
        reach = np.diff(ticks) // 2
        reach = np.where(reach > 1.5 * half, half, reach)
        starts, ends = ticks - np.r_[half, reach], ticks + np.r_[reach, half]
    exact = by_time(series, ticks, tolerance).ticks
    late = series.ticks + round(min(tolerance, series.resolution + analysis.resolution))
    window = (np.searchsorted(starts, late, side="right") - 1).clip(0)
    inside = (starts[window] <= late) & (late < ends[window])
    # Sources that are all stamped alike, at their windows' ends say, need no windows.
    if isin(exact, ticks).all() and (exact[-1] == ticks[-1] or ticks[-1] < ends[-1]):
        return replace(series, ticks=exact)
    # One that starts where the last window ends must not be taken for that window's.
    beyond = (ends - starts)[window] if is_stamped_at_ends(analysis, tolerance) else 0
    return replace(series, ticks=np.where(inside, ticks[window], series.ticks + beyond))


def _has_bounds(series: Series) -> bool:
    return series.bounds is not None and bool((np.diff(series.bounds) > 0).all())


def by_bounds(series: Series, analysis: Series, tolerance: int) -> Series | None:
    """Where both have the same intervals, it does not matter how each is stamped."""
    if not (_has_bounds(series) and _has_bounds(analysis)):
        return None
    assert series.bounds is not None and analysis.bounds is not None
    if not all((np.diff(one[:, 0]) > 0).all() for one in (series.bounds, analysis.bounds)):
        return None  # As where every mean runs from the start, they tell no records apart.
    row = np.searchsorted(analysis.bounds[:, 0], series.bounds[:, 0] - tolerance)
    row = row.clip(max=len(analysis.ticks) - 1)
    same = (np.abs(analysis.bounds[row] - series.bounds) <= tolerance).all(axis=1)
    if not same.any():
        return None
    # The others are stamped as the nearest analysis is, so that none lands on a neighbour's time.
    share = (analysis.ticks - analysis.bounds[:, 0]) / np.diff(analysis.bounds)[:, 0]
    own = series.bounds[:, 0] + np.rint(share[row] * np.diff(series.bounds)[:, 0]).astype(np.int64)
    return replace(series, ticks=np.where(same, analysis.ticks[row], own))


def is_stamped_at_ends(analysis: Series, tolerance: int) -> bool:
    if analysis.bounds is None or not _has_bounds(analysis):
        return False
    return bool((np.abs(analysis.bounds[:, 1] - analysis.ticks) <= tolerance).all())


def likelier(exact: Series, windowed: Series, analysis: Ticks) -> Series:
    """A time between two end-stamped means may be the end of one or the start of the next."""
    by_stamp, in_window = (int(isin(analysis, one.ticks).sum()) for one in (exact, windowed))
    if by_stamp == in_window and not np.array_equal(exact.ticks, windowed.ticks):
        raise InputError(
            exact.source.label,
            f"the analyses are stamped at the ends of their time bounds, and '{exact.name}' may "
            "belong to the window that ends at its time or to the one that starts there",
            "Give --pair time for the first, or --pair window for the second",
        )
    return windowed if in_window > by_stamp else exact


def accumulated(series: Series, analysis: Ticks, inside: tuple[int, int], lenient: bool) -> Series:
    """Group tendencies into windows centred on the cycles. Partial windows at the ends go."""
    assert series.source.accumulate
    window = round(series.span("accumulate", series.source.accumulate))
    length = cadence(series.ticks) or window
    terms = round(window / length)
    if terms < 1 or abs(terms * length - window) > 0.02 * window:
        raise InputError(
            series.source.label,
            f"records of '{series.name}' every {series.clock.length(length)} do not fill windows "
            f"of {series.clock.length(window)}",
            "Set the source's `accumulate` to the length of the assimilation cycle",
        )
    anchor = analysis[0] if cadence(analysis) > 0.75 * window else 0
    centres = anchor + (series.ticks - anchor + window // 2) // window * window
    ticks, firsts, counts = np.unique(centres, return_index=True, return_counts=True)
    partial = counts != terms
    partial[[0, -1]] &= counts[[0, -1]] > terms
    if (
        faults := np.flatnonzero(partial & (ticks >= inside[0]) & (ticks <= inside[1]))
    ).size and not lenient:
        at = faults[0]
        raise InputError(
            series.label(firsts[at]),
            f"the window of cycle {series.clock.label(ticks[at])} has {counts[at]} of its {terms} "
            f"records of '{series.name}'",
            "Restore the rest, or give --allow-unpaired to treat that increment as zero",
        )
    whole = counts == terms
    rows = firsts[whole, None] + np.arange(terms)
    return replace(
        series,
        ticks=ticks[whole],
        file=series.file[rows, 0],
        record=series.record[rows, 0],
        bounds=None,
        record_length=window / terms,
        origin=f"{series.origin}, summed over {series.source.accumulate}",
    )
