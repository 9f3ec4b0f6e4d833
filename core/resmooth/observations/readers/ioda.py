"""JEDI's IODA files: a group for each role, or in version 1 a suffix such as @ObsValue."""

import re
from collections.abc import Iterator
from functools import partial

import numpy as np

from resmooth.errors import InputError
from resmooth.observations.batch import (
    FLAGGED,
    REJECTED,
    Batch,
    Coordinate,
    Measure,
    Quantity,
    Reader,
    Request,
)
from resmooth.observations.meanings import kinds_of, variety_in
from resmooth.observations.placing.measures import without_fills
from resmooth.observations.readers.netcdf_table import NetcdfTable
from resmooth.observations.readers.table import Rows
from resmooth.observations.readers.unlabelled import usual_units

_PASSIVE = 1
_WORST_PRE_QC = 3
"""Providers' own marks differ, but in all of them larger is worse and 4 is bad."""
_VERTICALS: dict[str, tuple[Measure, str]] = {
    "depth": ("depth", "m"),
    "depthBelowWaterSurface": ("depth", "m"),
    "pressure": ("air pressure", "Pa"),
    "air_pressure": ("air pressure", "Pa"),
    "height": ("height", "m"),
}
_STANDARD_NAMES = {
    "u wind": "eastward_wind",
    "v wind": "northward_wind",
    "u current": "eastward_sea_water_velocity",
    "v current": "northward_sea_water_velocity",
}


def _split(name: str) -> tuple[str, str]:
    """The group and the variable."""
    if "@" in name:
        return name.rpartition("@")[2], name.rpartition("@")[0]
    return name.rpartition("/")[0], name.rpartition("/")[2]


def is_ioda(table: NetcdfTable) -> bool:
    return {"ObsValue", "MetaData"} <= {_split(name)[0] for name in table.columns}


class IodaReader(Reader):
    def __init__(self, table: NetcdfTable) -> None:
        self.table, self.quantities = table, []
        self.names = {_split(name): name for name in table.columns}
        for (group, short), name in self.names.items():
            if group == "ObsValue" and table.columns[name].dtype.kind in "fiu":
                kinds = kinds_of(short)
                is_in_situ = re.fullmatch(
                    "(sea_?)?water_?temperature|air_?temperature", short, re.I
                )
                variety = variety_in(short) or ("in-situ" if is_in_situ else "")
                variety = variety or ("practical" if "salinity" in kinds else "")
                standard_name = _STANDARD_NAMES.get(min(kinds, default=""), "")
                self.quantities.append(Quantity(name, short, standard_name, kinds, variety))

    def read(self, request: Request) -> Iterator[Batch]:
        wanted, columns = {one.name: one for one in request.quantities}, self.table.columns
        time = columns[self._metadata("dateTime", "datetime")]
        salinity = next((one for one in self.quantities if "salinity" in one.kinds), None)
        for name, rows in self.table.slices(list(wanted)):
            quantity, values = wanted[name], rows.numbers(name, are_values=True)
            units = columns[name].text("units") or usual_units(quantity, values)
            # A window holds its end and not its start.
            batch = Batch(quantity, values, units, rows.ticks(time, request.clock) - 1)
            batch.latitude = rows.numbers(self._metadata("latitude"))
            batch.longitude = rows.numbers(self._metadata("longitude"))
            for short, (measure, usual) in _VERTICALS.items():
                if column := self.names.get(("MetaData", short)):
                    numbers = without_fills(rows.numbers(column))
                    numbers = np.abs(numbers) if measure == "depth" else numbers
                    stated = columns[column].text("units") or usual
                    batch.verticals.append(Coordinate(column, numbers, stated, measure))
            self._add_flags(batch, rows)
            self._add_departures(batch, rows)
            if salinity:
                batch.salinity = partial(self._good_values, rows, salinity)
            yield batch

    def _metadata(self, *names: str) -> str:
        for name in names:
            if ("MetaData", name) in self.names:
                return self.names["MetaData", name]
        raise InputError(
            self.table.label,
            f"it has no MetaData/{names[0]}",
            "Restore it, or bring the file up to date with IODA's upgrade tools",
        )

    def _column(self, rows: Rows, short: str, *groups: str) -> np.ndarray | None:
        name = next(filter(None, (self.names.get((group, short)) for group in groups)), None)
        if name is None:
            return None
        values = rows.numbers(name)
        return np.where(np.abs(values) < 1e30, values, np.nan)

    def _add_flags(self, batch: Batch, rows: Rows) -> None:
        short, good = batch.quantity.alias, self.table.source.good_flags
        if (codes := self._column(rows, short, "EffectiveQC0", "EffectiveQC")) is not None:
            batch.faults, batch.assimilated = {REJECTED: ~(codes <= _PASSIVE)}, codes == 0
            # The application that only computes H(x) writes flags with no loop's number.
            batch.is_presumed = not {("EffectiveQC0", short), ("oman", short)} & set(self.names)
        elif (codes := self._column(rows, short, "PreQC")) is not None:
            batch.faults = {FLAGGED: ~np.isin(codes, good) if good else codes > _WORST_PRE_QC}

    def _good_values(self, rows: Rows, quantity: Quantity) -> np.ndarray:
        values = rows.numbers(quantity.name)
        flagged = Batch(quantity, values, "", values)
        self._add_flags(flagged, rows)
        return np.where(np.any([~(values > 0), *flagged.faults.values()], axis=0), np.nan, values)

    def _add_departures(self, batch: Batch, rows: Rows) -> None:
        short = batch.quantity.alias
        forecast = self._column(rows, short, "hofx0", "hofx_y_mean_xb0", "hofx")
        before, after = (self._column(rows, short, group) for group in ("ombg", "oman"))
        if before is None and forecast is not None:
            loops = [g for g, name in self.names if name == short and re.fullmatch(r"hofx[1-9]", g)]
            analysis = self._column(rows, short, *sorted(loops)[-1:], "hofx_y_mean_xb1")
            batch.innovations = batch.values - forecast
            batch.increments = None if analysis is None else analysis - forecast
        elif before is not None:
            # Older versions of OOPS stored H(x) - y under the same names.
            flipped = forecast is not None and (
                np.nansum(np.sign(before * (batch.values - forecast))) < 0
            )
            sign = -1 if flipped else 1
            batch.innovations = sign * before
            batch.increments = None if after is None else sign * (before - after)
