"""NEMO's feedback files, as its observation operator, NEMOVAR and JEDI write them."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from resmooth.archive.conventions.decoding import as_strings
from resmooth.archive.formats.container import Variable
from resmooth.errors import InputError
from resmooth.observations.batch import FLAGGED, Batch, Coordinate, Quantity, Reader, Request
from resmooth.observations.meanings import kinds_of, variety_of
from resmooth.observations.readers.netcdf_table import NetcdfTable, with_units
from resmooth.observations.readers.table import Rows

_FILL = 99999
_PASSIVE = 128
"""JEDI adds this to the flag of an observation that is not to be assimilated."""
_VARIETIES = {"POTM": "potential", "PSAL": "practical"}
_STANDARD_NAMES = {"UVEL": "eastward_sea_water_velocity", "VVEL": "northward_sea_water_velocity"}


def is_feedback(table: NetcdfTable) -> bool:
    return "JULD" in table.columns and any(name.endswith("_OBS") for name in table.columns)


class FeedbackReader(Reader):
    def __init__(self, table: NetcdfTable) -> None:
        self.table = table
        self.quantities = [
            Quantity(
                name,
                short := name.removesuffix("_OBS"),
                _STANDARD_NAMES.get(short, ""),
                kinds_of(short),
                variety_of(column) or _VARIETIES.get(short, ""),
            )
            for name, column in table.columns.items()
            if name.endswith("_OBS") and column.dtype.kind in "fiu"
        ]

    def read(self, request: Request) -> Iterator[Batch]:
        wanted, columns = {one.name: one for one in request.quantities}, self.table.columns
        if absent := {"LATITUDE", "LONGITUDE"} - set(columns):
            raise InputError(self.table.label, f"it has no {min(absent)}", "Restore that variable")
        time = self._time()
        for name, rows in self.table.slices(list(wanted)):
            short = wanted[name].alias
            # Some writers label salinity with the temperature's units.
            units = "psu" if short == "PSAL" else columns[name].text("units")
            batch = Batch(wanted[name], _values(rows, name), units, rows.ticks(time, request.clock))
            batch.latitude, batch.longitude = rows.numbers("LATITUDE"), rows.numbers("LONGITUDE")
            if "DEPTH" in columns:
                depths = _values(rows, "DEPTH")
                batch.verticals = [
                    Coordinate("DEPTH", depths, columns["DEPTH"].text("units"), "depth")
                ]
            bad, passive = self._flags(rows, "OBSERVATION_QC", f"{short}_QC", f"{short}_LEVEL_QC")
            misplaced = self._flags(rows, "POSITION_QC", "JULD_QC", "DEPTH_QC")[0]
            batch.faults = {FLAGGED: bad, "flagged for a bad time or position": misplaced}
            if background := self.table.find(f"{short}_Hx", f"{short}_Hx0"):
                batch.innovations = batch.values - _values(rows, background)
            if background or passive.any():
                batch.assimilated, batch.is_presumed = ~passive, True
            if "PSAL_OBS" in columns:
                batch.salinity = partial(self._salinity, rows)
            yield batch

    def _time(self) -> Variable:
        time, reference = self.table.columns["JULD"], self.table.columns.get("JULD_REFERENCE")
        if reference is None or any(map(str.isdigit, time.text("units"))):
            return time
        raw = self.table.arrays.read(reference, tuple(slice(0, n) for n in reference.shape))
        return with_units(time, f"days since {as_strings(raw).ravel()[0]}")

    def _flags(self, rows: Rows, *names: str) -> tuple[np.ndarray, np.ndarray]:
        """Bad, and passive. NEMO adds tens, or bits above the eighth, to what it rejects."""
        bad = passive = np.zeros(rows.size, bool)
        for name in filter(self.table.columns.__contains__, names):
            codes = np.nan_to_num(rows.codes(name)).clip(0).astype(np.int64)
            quality = codes & ~_PASSIVE
            bad = bad | ~np.isin(quality, self.table.source.good_flags or (0, 1, 2))
            passive = passive | (quality != codes)
        return bad, passive

    def _salinity(self, rows: Rows) -> np.ndarray:
        bad = self._flags(rows, "PSAL_QC", "PSAL_LEVEL_QC")[0]
        return np.where(bad, np.nan, _values(rows, "PSAL_OBS"))


def _values(rows: Rows, name: str) -> np.ndarray:
    values = rows.numbers(name, are_values=name.endswith("_OBS"))
    return np.where(np.abs(values) == _FILL, np.nan, values)
