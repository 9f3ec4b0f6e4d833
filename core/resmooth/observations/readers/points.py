"""Tables that describe themselves: CSV, CF's points and fields, Argo and Copernicus In Situ."""

import re
from collections.abc import Iterator
from functools import partial

import numpy as np

from resmooth.archive.conventions import coordinates
from resmooth.archive.conventions.units import conversion
from resmooth.archive.formats.container import Variable
from resmooth.errors import InputError, listing
from resmooth.observations.batch import FLAGGED, Batch, Coordinate, Quantity, Reader, Request
from resmooth.observations.meanings import kinds_of, variety_of
from resmooth.observations.placing.measures import measure_of, without_fills
from resmooth.observations.readers.flags import are_bad, is_quality_flag
from resmooth.observations.readers.table import UNITS_IN_A_NAME, Rows, Table, means

_COMPANION = re.compile(r"(.+?)_(adjusted.*|qc|flag|error|background|analysis|dm)", re.I)
_VERTICAL_NAMES = ("depth", "height", "altitude", "sea_water_pressure", "air_pressure")
_ORDER = ("depth", "sea pressure", "air pressure", "pressure", "height", "distance", "unknown")


class PointsReader(Reader):
    def __init__(self, table: Table) -> None:
        self.table = table
        self.quantities = [
            self._quantity(column)
            for column in table.columns.values()
            if column.dtype.kind in "fiu"
        ]

    def is_companion(self, name: str) -> bool:
        return bool((match := _COMPANION.fullmatch(name)) and self.table.find(match[1]))

    def _quantity(self, column: Variable) -> Quantity:
        name, standard_name = column.name, column.text("standard_name")
        if self.is_companion(name):  # It often repeats the standard name of its values.
            return Quantity(name, variety=variety_of(column))
        short = name.rpartition("/")[2]
        kinds = kinds_of(re.sub("(?i)_adjusted$", "", short), standard_name)
        return Quantity(name, short, standard_name, kinds, variety_of(column))

    def read(self, request: Request) -> Iterator[Batch]:
        wanted = {quantity.name: quantity for quantity in request.quantities}
        observed = {*wanted, *(one.name for one in self.quantities if one.kinds)}
        layouts = {
            name: _Layout(self, quantity, request, len(observed) == 1)
            for name, quantity in wanted.items()
        }
        for name, rows in self.table.slices(list(wanted)):
            yield layouts[name].batch(rows)


class _Layout:
    """The columns that go with one column of values."""

    def __init__(
        self, reader: PointsReader, quantity: Quantity, request: Request, is_alone: bool
    ) -> None:
        self.table, self.quantity, self.request = reader.table, quantity, request
        self.name, self.is_alone = quantity.name, is_alone
        table = self.table
        listed = coordinates.referred_to(table.columns[self.name], ["coordinates"])
        group = self.name.rpartition("/")[0]
        others = [
            one
            for name, one in table.columns.items()
            if name != self.name and not reader.is_companion(name)
        ]
        others.sort(key=lambda one: (one.name not in listed, one.name.rpartition("/")[0] != group))
        self.time = self._time(others)
        self.latitude, self.longitude = (self._geographic(others, role) for role in "yx")
        self.verticals = self._verticals(others, listed)
        self.along = {
            dim: table.columns[name]
            for dim in request.sizes
            if (name := self._beside(dim)) and table.columns[name].dtype.kind in "fiu"
        }
        self.salinity = next(
            (
                one.name
                for one in reader.quantities
                if "salinity" in one.kinds and table.reaches(one.name, self.name)
            ),
            None,
        )

    def _beside(self, *names: str) -> str | None:
        found = filter(None, map(self.table.find, names))
        return next((n for n in found if n != self.name and self.table.reaches(n, self.name)), None)

    def _best(self, candidates: list[Variable]) -> Variable | None:
        """One that does not reach the values is still taken, so that reading it says so."""
        reaching = [one for one in candidates if self.table.reaches(one.name, self.name)]
        return next(iter(reaching or candidates), None)

    def _time(self, others: list[Variable]) -> Variable:
        spec = self.table.source.time
        if spec and spec.variable:
            found = [one for one in others if one.name == self.table.find(spec.variable)]
        else:
            dated = [one for one in others if " since " in one.text("units")]
            named = [one for one in others if means(one.name.rpartition("/")[2], "time")]
            found = [one for one in named if one in dated] + named + dated
        if time := self._best(found):
            return time
        raise InputError(
            self.table.label,
            f"it has no time variable (there are {listing(self.table.columns)})",
            "Add one with CF units, or name it under the source's `time` key",
        )

    def _geographic(self, others: list[Variable], role: str) -> Variable | None:
        named = [one for one in others if means(one.name.rpartition("/")[2], role)]
        return self._best(
            named + [one for one in others if coordinates.geographic_axis(one) == role]
        )

    def _verticals(self, others: list[Variable], listed: list[str]) -> list[Variable]:
        if chosen := self.table.source.vertical:
            if chosen == "none":
                return []
            if name := self.table.find(chosen):
                return [self.table.columns[name]]
            cause = f"it has no '{chosen}' (there are {listing(self.table.columns)})"
            raise InputError(self.table.label, cause, "Correct the source's `vertical`")
        found = [
            one
            for one in others
            if one.dtype.kind in "fiu"
            and all(one.name != quantity.name for quantity in self.request.quantities)
            and (
                means(re.sub("(?i)_adjusted$", "", one.name.rpartition("/")[2]), "z")
                or one.text("axis") == "Z"
                or one.text("standard_name") in _VERTICAL_NAMES
                or (one.text("positive") and (one.name in listed or one.dims == (one.name,)))
            )
            and self.table.reaches(one.name, self.name)
        ]
        return sorted(found, key=lambda one: _ORDER.index(measure_of(one, _units(one))))

    def batch(self, rows: Rows) -> Batch:
        values, bad = self._checked(rows, self.name, are_values=True)
        units = self.table.columns[self.name].text("units")
        batch = Batch(self.quantity, values, units, rows.ticks(self.time, self.request.clock))
        batch.faults = {FLAGGED: bad}
        misplaced = self._flagged(rows, f"{self.time.name}_qc", "position_qc")
        if self.latitude:
            batch.latitude = rows.numbers(self.latitude.name)
        if self.longitude:
            batch.longitude = rows.numbers(self.longitude.name)
        unplaced, read = np.ones(len(values), bool), {}
        for column in self.verticals:
            numbers, doubtful = self._checked(rows, column.name)
            read[column.name] = _coordinate(column, numbers, self.table)
            misplaced = misplaced | (doubtful & unplaced & ~np.isnan(numbers))
            unplaced &= np.isnan(numbers)
        batch.verticals = list(read.values())
        batch.faults["flagged for a bad time or position"] = misplaced
        for dim, size in self.request.sizes.items():
            if own := self.along.get(dim):
                batch.along[dim] = read.get(own.name) or Coordinate(
                    own.name,
                    rows.numbers(own.name),
                    own.text("units"),
                    measure_of(own, _units(own)),
                )
            elif (index := rows.index(dim, size)) is not None:
                batch.indices[dim] = index
        self._add_use(batch, rows)
        if self.salinity:
            batch.salinity = partial(self._good_values, rows, self.salinity)
        return batch

    def _add_use(self, batch: Batch, rows: Rows) -> None:
        def column(word: str, is_shared: bool) -> str | None:
            return self._beside(f"{self.name}_{word}", *[word] * is_shared)

        # A bare `background` could belong to any of several columns of values.
        if background := column("background", self.is_alone):
            forecast = self._like_values(rows, background)
            batch.innovations = batch.values - forecast
            if analysis := column("analysis", self.is_alone):
                batch.increments = self._like_values(rows, analysis) - forecast
        if used := column("assimilated", True):
            batch.assimilated = rows.codes(used) > 0
        elif unused := column("withheld", True) or column("passive", True):
            batch.assimilated = ~(rows.codes(unused) > 0)

    def _like_values(self, rows: Rows, name: str) -> np.ndarray:
        ours, theirs = (self.table.columns[one].text("units") for one in (self.name, name))
        try:
            factor, shift = conversion(theirs, self.table.source.units or ours, "state")
        except ValueError as error:
            cause = f"'{name}' is in '{theirs}' and '{self.name}' in '{ours}': {error}"
            raise InputError(self.table.label, cause, "Correct the units that it states") from None
        return without_fills(rows.numbers(name, are_values=True)) * factor + shift

    def _good_values(self, rows: Rows, name: str) -> np.ndarray:
        values, bad = self._checked(rows, name)
        return np.where(bad | (values < 0) | (values > 50), np.nan, values)

    def _checked(
        self, rows: Rows, name: str, *, are_values: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Numbers, adjusted where the data mode says so, and which of them are flagged."""
        values, bad = rows.numbers(name, are_values=are_values), self._bad(rows, name, are_values)
        if (twin := self._beside(f"{name}_adjusted")) is None:
            return values, bad
        adjusted, bad_twin = (
            rows.numbers(twin, are_values=are_values),
            self._bad(rows, twin, are_values),
        )
        if mode := self._beside(f"{name}_dm", f"{name}_data_mode", "data_mode"):
            use = np.isin(rows.texts(mode), ("A", "D"))
        else:  # An adjusted value that was found bad is blanked, and must not fall back.
            flag = self._beside(f"{twin}_qc")
            use = ~np.isnan(adjusted) | (np.isin(rows.codes(flag), (3, 4)) if flag else False)
        # A blanked value counts as flagged, not as missing.
        adjusted = np.where(np.isnan(adjusted) & bad_twin, values, adjusted)
        return np.where(use, adjusted, values), np.where(use, bad_twin, bad)

    def _bad(self, rows: Rows, name: str, of_values: bool) -> np.ndarray:
        columns = self.table.columns
        ancillary = coordinates.referred_to(columns[name], ["ancillary_variables"])
        names = [one for one in ancillary if one in columns and is_quality_flag(columns[one])]
        names += [f"{name}_{word}" for word in ("qc", "flag", "qc_flag", "quality_flag")]
        if of_values and not self._beside(*names):
            names = ["qc", "flag", "qc_flag", "quality", "quality_flag", "quality_level"]
        return self._flagged(rows, *names, of_values=of_values)

    def _flagged(self, rows: Rows, *names: str, of_values: bool = False) -> np.ndarray:
        bad = np.zeros(rows.size, bool)
        for name in dict.fromkeys(filter(None, map(self._beside, names))):
            bad = bad | are_bad(self.table, name, rows.codes(name), of_values=of_values)
        return bad


def _units(column: Variable) -> str:
    in_name = re.search(f"{UNITS_IN_A_NAME}$", column.name, re.I)
    return column.text("units") or (in_name[1].lower() if in_name else "")


def _coordinate(column: Variable, values: np.ndarray, table: Table) -> Coordinate:
    units, positive = _units(column), column.text("positive").lower()
    measure, values = measure_of(column, units), without_fills(values)
    for marker in filter(None, table.source.missing):
        values[values == marker] = np.nan
    # Depths are often written as negative numbers, but `positive: down` puts those in the air.
    if measure == "depth" and (positive != "down" or not (values > 0).any()):
        values = np.abs(values)
    return Coordinate(column.name, values, units, measure)
