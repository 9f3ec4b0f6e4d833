"""Where each step of one input lies, and how its file maps onto the analysis's grid."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from resmooth.archive.conventions import coordinates, quantities, units
from resmooth.archive.conventions.decoding import Decoder, numbers
from resmooth.archive.finding.catalogue import Entry
from resmooth.archive.finding.members import Members
from resmooth.archive.finding.sources import EXPVER
from resmooth.archive.formats.container import Shape, Variable, check_chunk_size
from resmooth.archive.grids.grid import Grid, read_grid
from resmooth.archive.grids.pairing import Alignment, align
from resmooth.archive.time.series import Series
from resmooth.archive.time.sorted_sets import distinct
from resmooth.errors import InputError
from resmooth.options.quantities import SECOND

MEANINGS: dict[str, units.Meaning] = {
    "analysis": "state",
    "forecast": "state",
    "increments": "difference",
    "analysis_sd": "difference",
    "forecast_sd": "difference",
    "analysis_variance": "variance",
    "forecast_variance": "variance",
    "variance_increments": "variance",
}
"""The roles that pair cycle by cycle. The others, `mask` and `decay`, hold until replaced."""


@dataclass(frozen=True, eq=False, slots=True)
class View:
    variable: Variable
    time_dim: str | None
    fixed: dict[str, int]
    alignment: Alignment
    decoder: Decoder
    merged: str | None = None
    """A fixed dimension whose other entry fills in whatever is missing."""

    def granule(self, rank: int) -> Shape:
        """The stored granule along time and the analysis's axes; 0 where it has no such axis."""
        sizes = [1] + [0] * rank
        for dim, size in zip(self.variable.dims, self.variable.granule, strict=True):
            if dim == self.time_dim:
                sizes[0] = size
            elif dim in self.alignment.axes:
                sizes[1 + self.alignment.axes[dim]] = size
        return tuple(sizes)


@dataclass(frozen=True, eq=False)
class AlignedSeries:
    role: str
    name: str
    label: str
    origin: str
    entries: list[Entry]
    views: dict[int, View]
    file: NDArray[np.int32]
    record: NDArray[np.int32]
    """A row for each step and a column for each member or summed record; -1 where none is."""
    remarks: list[str]
    is_static: bool = False
    members: Members | None = None

    @property
    def first_view(self) -> View:
        return next(iter(self.views.values()))

    @property
    def first_entry(self) -> Entry:
        return self.entries[next(iter(self.views))]

    @property
    def distinct_views(self) -> list[View]:
        return list(dict.fromkeys(self.views.values()))

    def label_at(self, step: int, column: int = 0) -> str:
        file = self.file[step, column]
        return self.entries[file].label if file >= 0 else self.label


def grid_of(series: Series, file: int, rows: np.ndarray) -> Grid:
    records = series.record[rows, (series.file[rows] == file).argmax(axis=1)]

    def name_cycle(record: int) -> str:
        return series.clock.label(series.ticks[rows[np.flatnonzero(records == record)[0]]])

    entry = series.entries[file]
    return read_grid(
        entry,
        entry.variables[series.name],
        series.time_dims[file],
        series.fixed[file],
        records,
        name_cycle,
    )


def align_series(
    role: str,
    series: Series,
    rows: np.ndarray,
    grid: Grid,
    conversion: Callable[[Entry, str], tuple[float, float]],
    is_static: bool = False,
) -> AlignedSeries:
    """`rows` gives the series' row for each step, or -1."""
    used = distinct(rows[rows >= 0])
    files = series.file[used]
    order = np.argsort(files.ravel(), kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(files.ravel()[order])) + 1)
    rows_by_file = {
        int(files.flat[group[0]]): used[group // files.shape[1]]
        for group in sorted(groups, key=lambda group: group[0])
    }
    alignments: dict[Any, Alignment] = {}
    shared: dict[Any, View] = {}
    views, remarks = {}, []
    for file in rows_by_file:
        entry, time_dim, fixed = series.entries[file], series.time_dims[file], series.fixed[file]
        variable = entry.variables[series.name]
        sizes = tuple(
            (d, n) for d, n in zip(variable.dims, variable.shape, strict=True) if d != time_dim
        )
        key = (
            sizes,
            entry.fingerprints,
            tuple(fixed.items()),
            _records_with_own_grid(entry, time_dim, series, rows_by_file[file]),
        )
        if key not in alignments:
            alignments[key] = _aligned(role, series, file, rows_by_file[file], grid)
            remarks += alignments[key].remarks
        if (variable, key) not in shared:
            check_chunk_size(entry.label, variable)
            given = series.source.units or variable.text("units")
            factor, shift = conversion(entry, given)
            if (factor, shift) != (1, 0) and role != "decay":
                remarks.append(f"converted from {given or 'a rate per second'}")
            decoder = _decoder(role, series, entry, factor, shift)
            merged = EXPVER if EXPVER in fixed and EXPVER not in series.source.select else None
            remarks += [f"{merged} 1 and 5 merged"] * bool(merged)
            shared[variable, key] = View(
                variable, time_dim, fixed | alignments[key].fixed, alignments[key], decoder, merged
            )
        views[file] = shared[variable, key]
    remarks += [
        f"{dim} {at!r}" for dim, at in series.source.select.items() if dim in series.fixed[0]
    ]
    remarks += [] if series.source.record is None else [f"record {series.source.record} (from 0)"]
    absent = (rows < 0)[:, None]
    return AlignedSeries(
        role,
        series.name,
        series.source.label,
        series.origin,
        series.entries,
        views,
        np.where(absent, np.int32(-1), series.file[rows]),
        np.where(absent, np.int32(-1), series.record[rows]),
        list(dict.fromkeys(remarks)),
        is_static,
    )


def _records_with_own_grid(
    entry: Entry, time_dim: str | None, series: Series, rows: np.ndarray
) -> bytes:
    timed = any(
        time_dim in entry.variables[name].dims and coordinates.locates_points(entry.variables[name])
        for name, _ in entry.fingerprints
    )
    return series.record[rows, 0].tobytes() if timed else b""


def _aligned(role: str, series: Series, file: int, rows: np.ndarray, grid: Grid) -> Alignment:
    own = grid_of(series, file, rows)
    try:
        return align(
            own, grid, broadcast=role in ("mask", "decay"), trust=bool(series.source.trust_grid)
        )
    except ValueError as error:
        cycle = f" at cycle {series.clock.label(series.ticks[rows[0]])}" if role in MEANINGS else ""
        raise InputError(
            series.entries[file].label,
            f"the grid of '{series.name}'{cycle} differs: {error}",
            "Where increments are stored on a coarser grid, as in operational GFS, give the "
            "background with --forecast in their place. "
            * (role == "increments")
            + "Put the fields on one fixed grid, or drop an extra dimension with the source's "
            "`select`; "
            "if only the coordinates are mislabelled, set its `trust_grid`",
        ) from None


def _decoder(role: str, series: Series, entry: Entry, factor: float, shift: float) -> Decoder:
    variable, reading = entry.variables[series.name], series.source
    if reading.zero_is_missing is None and numbers(variable.attrs.get("_FillValue")) == [0]:
        if role in ("increments", "variance_increments", "decay"):
            reading = reading.model_copy(update={"zero_is_missing": False})  # Missing counts as 0.
        elif entry.header.format == "Zarr 2" and role != "mask":
            raise InputError(
                entry.label,
                f"'{series.name}' has the fill value 0, Zarr 2's default, so a stored zero may be "
                "either a value or missing",
                "Set the source's `zero_is_missing` to true or false in a job file",
            )
    return Decoder.of(variable, reading, factor, shift)


def unit_conversion(
    role: str, series: Series, wanted: str, about: str = ""
) -> Callable[[Entry, str], tuple[float, float]]:
    def convert(entry: Entry, given: str) -> tuple[float, float]:
        names = f"{about}, {quantities.names_of(entry.variables[series.name])}"
        try:
            if series.record_length:
                per_second = units.conversion(given, wanted, "tendency", names)[0]
                return per_second * series.record_length / SECOND, 0
            meaning = MEANINGS.get(role, "difference" if role.endswith("_sd") else "state")
            return units.conversion(given, wanted, meaning, names)
        except ValueError as error:
            remedy = (
                "Check that the right variables are paired; a source's `units` key corrects a "
                "wrong label"
            )
            if role == "increments" and units.is_rate(given, wanted):
                remedy = (
                    "It is a tendency: set the source's `accumulate` to the length of the cycle"
                )
            raise InputError(
                entry.label,
                f"'{series.name}' is in '{given}' and the analysis in '{wanted}': {error}",
                remedy,
            ) from None

    return convert
