"""From files of observations to values, steps and grid positions for each smoothed variable."""

from dataclasses import dataclass

import numpy as np

from resmooth import storage
from resmooth.archive.archive import Archive, Field
from resmooth.archive.conventions import units
from resmooth.archive.finding.catalogue import Admit, Catalogue
from resmooth.archive.finding.discovery import discover
from resmooth.archive.formats.opening import is_zarr, reading
from resmooth.archive.time.spacing import cadence
from resmooth.archive.time.timeline import Timeline
from resmooth.errors import InputError, listing
from resmooth.job.evidence import Evidence
from resmooth.observations.csv_table import CsvTable
from resmooth.observations.locating import locate
from resmooth.observations.netcdf_table import NetcdfTable
from resmooth.observations.table import Table, plain_name
from resmooth.progress import silent

_ANY_VALUE = ("value", "values", "obs", "observation", "observed")


@dataclass(frozen=True)
class Matched:
    values: np.ndarray
    steps: np.ndarray
    fractions: np.ndarray
    skipped: dict[str, int]
    """How many were not used, by reason."""


def read_tables(evidence: Evidence, admit: Admit | None) -> list[Table]:
    assert evidence.observations is not None
    tables: list[Table] = []
    for label in discover(evidence.observations):
        path = storage.absolute(label)
        if admit:
            admit(path)
        with reading(label):
            is_store = storage.is_folder(path) and is_zarr(path)
            magic = b"" if is_store else storage.read(path, 0, 4) or b""
        if magic.startswith((b"PK", b"\xd0\xcf")):
            raise InputError(label, "this is a spreadsheet or a zip archive", "Save it as CSV")
        if is_store or magic.startswith((b"CDF", b"\x89HDF")):
            entry = Catalogue((), silent, None).scan([label], "observations")[0]
            tables.append(NetcdfTable(entry, evidence.observations))
        else:
            tables.append(CsvTable(path, storage.without_secrets(label), evidence))
    return tables


def match(archive: Archive, evidence: Evidence, tables: list[Table]) -> dict[int, Matched]:
    """By the number of each field that has any."""
    source = evidence.observations
    assert source is not None
    if source.names and len(source.names) != len(archive.fields):
        raise InputError(
            source.label,
            f"it names {len(source.names)} columns for {len(archive.fields)} variables",
            "Name one for each, in order",
        )
    matched = {}
    for number, field in enumerate(archive.fields):
        wanted = (
            [source.names[number]]
            if source.names
            else [field.name, *_ANY_VALUE * (len(archive.fields) == 1)]
        )
        columns = [
            next((one for name in wanted if (one := plain_name(name)[0]) in table.units), None)
            for table in tables
        ]
        parts = [
            _match_table(archive, field, table, column, evidence)
            for table, column in zip(tables, columns, strict=True)
            if column
        ]
        if parts:
            arrays = (
                np.concatenate([getattr(part, key) for part in parts])
                for key in ("values", "steps", "fractions")
            )
            values, steps, fractions = arrays
            matched[number] = Matched(
                values,
                steps,
                fractions,
                {why: sum(part.skipped[why] for part in parts) for why in parts[0].skipped},
            )
    if not matched:
        raise InputError(
            tables[0].label,
            "no column holds "
            f"{listing(source.names or [field.name for field in archive.fields])} (there are "
            f"{listing(tables[0].units)})",
            "Name the columns after the path, as in 'observations.csv#temp,salt'",
        )
    return matched


def _match_table(
    archive: Archive, field: Field, table: Table, column: str, evidence: Evidence
) -> Matched:
    source, timeline = evidence.observations, archive.timeline
    assert source is not None
    values = table.numbers(column, column)
    values[np.isin(values, source.missing)] = np.nan
    given = source.units or table.units[column]
    wanted = archive.job.analysis.units or field.analysis.first_view.variable.text("units")
    try:
        factor, shift = units.conversion(given, wanted, "state")
    except ValueError as error:
        raise InputError(
            table.label,
            f"'{column}' is in '{given}' and the analysis in '{wanted}': {error}",
            "Correct the units that it states",
        ) from None
    offset = timeline.clock.span(source.offset) if source.offset else 0
    steps = _nearest_steps(timeline, table.ticks(timeline.clock, column) + offset)
    fractions = locate(table, column, field.read_grid(), len(values))
    usable, skipped = np.ones(len(values), bool), {}
    for why, bad in {
        "missing": ~np.isfinite(values),
        "outside the period": steps < 0,
        "outside the grid": np.isnan(fractions).any(axis=1),
    }.items():
        skipped[why] = int((bad & usable).sum())
        usable &= ~bad
    return Matched(values[usable] * factor + shift, steps[usable], fractions[usable], skipped)


def _nearest_steps(timeline: Timeline, ticks: np.ndarray) -> np.ndarray:
    """-1 where no analysis lies within half a step. Half way counts towards the later."""
    steps = np.flatnonzero(timeline.is_output)
    times = timeline.ticks[steps]
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, np.nan_to_num(ticks), side="right")
    reach = 0.55 * cadence(times) + timeline.tolerance
    return np.where(np.abs(times[nearest] - ticks) <= reach, steps[nearest], -1)
