"""Observations in NetCDF or Zarr: a list of points, or profiles by level."""

import numpy as np

from resmooth.archive.conventions import coordinates
from resmooth.archive.conventions.decoding import Decoder
from resmooth.archive.finding.catalogue import Entry
from resmooth.archive.time.clock import Clock
from resmooth.archive.time.file_times import clock_of
from resmooth.archive.time.series import require_same_clock
from resmooth.errors import InputError
from resmooth.observations.table import Table
from resmooth.options.source import Source


class NetcdfTable(Table):
    def __init__(self, entry: Entry, source: Source) -> None:
        self.entry, self.source, self.label = entry, source, entry.label
        self.variables = {
            name.lower(): one for name, one in entry.variables.items() if one.dtype.kind in "fiu"
        }
        self.units = {name: one.text("units") for name, one in self.variables.items()}

    def column_for(self, role: str) -> str | None:
        declared = (
            name
            for name, one in self.variables.items()
            if coordinates.geographic_axis(one) == role
            or (role == "time" and " since " in one.text("units"))
        )
        return super().column_for(role) or next(declared, None)

    def numbers(self, name: str, values: str) -> np.ndarray:
        variable, whole = self.variables[name], self.variables[values]
        if not set(variable.dims) <= set(whole.dims):
            raise InputError(
                self.label,
                f"'{variable.name}' does not lie along the dimensions of '{whole.name}'",
                "Store one time and position for each value or profile; ragged arrays are not read",
            )
        decoder = (
            Decoder.of(variable, self.source) if name == values else Decoder.for_time(variable)
        )
        with self.entry.opened() as container:
            data = decoder.decode(np.atleast_1d(container.read(variable)), owned=True)[0].reshape(
                variable.shape
            )
        order = sorted(range(data.ndim), key=lambda axis: whole.dims.index(variable.dims[axis]))
        shape = [
            size if dim in variable.dims else 1
            for dim, size in zip(whole.dims, whole.shape, strict=True)
        ]
        return (
            np.broadcast_to(data.transpose(order).reshape(shape), whole.shape).ravel().astype(float)
        )

    def ticks(self, clock: Clock, values: str) -> np.ndarray:
        if (name := self.column_for("time")) is None:
            raise InputError(self.label, "it has no time variable", "Add one with CF units")
        numbers = self.numbers(name, values)
        known, ticks = ~np.isnan(numbers), np.full(len(numbers), np.nan)
        try:
            own = clock_of(self.variables[name], self.source.time)
            ticks[known] = own.ticks(numbers[known])
        except ValueError as error:
            raise InputError(
                self.label, f"'{name}' gives no times ({error})", "Correct its units"
            ) from None
        require_same_clock(
            name, self.label, own, "the analysis", clock, int(np.fmin.reduce(ticks, initial=0))
        )
        return ticks
