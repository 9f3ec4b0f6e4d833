"""ROMS's 4D-Var files of observations, and of the model's values at them."""

from collections.abc import Iterator

import numpy as np

from resmooth.errors import InputError
from resmooth.observations.batch import REJECTED, Batch, Coordinate, Quantity, Reader, Request
from resmooth.observations.meanings import kinds_of
from resmooth.observations.readers.netcdf_table import NetcdfTable
from resmooth.observations.readers.table import Rows

# In the order of `obs_type`, from 1.
_TYPES = {
    "zeta": ("m", "sea_surface_height"),
    "ubar": ("m s-1", ""),
    "vbar": ("m s-1", ""),
    "u": ("m s-1", "sea_water_x_velocity"),
    "v": ("m s-1", "sea_water_y_velocity"),
    "temp": ("degC", "sea_water_potential_temperature"),
    "salt": ("", "sea_water_salinity"),
}


def is_roms(table: NetcdfTable) -> bool:
    return {"obs_type", "obs_value"} <= set(table.columns)


class RomsReader(Reader):
    has_types = True

    def __init__(self, table: NetcdfTable) -> None:
        self.table = table
        self.quantities = [
            Quantity(name, "", standard_name, kinds_of(name, standard_name))
            for name, (_, standard_name) in _TYPES.items()
        ]

    def read(self, request: Request) -> Iterator[Batch]:
        if (time := self.table.columns.get("obs_time")) is None:
            raise InputError(
                self.table.label,
                "it has no obs_time",
                "Copy the times and positions into it from the run's file of observations",
            )
        for _, rows in self.table.slices(["obs_value"]):
            values, types = rows.numbers("obs_value", are_values=True), rows.numbers("obs_type")
            every = Batch(self.quantities[0], values, "", rows.ticks(time, request.clock))
            self._fill(every, rows)
            for quantity in request.quantities:
                code = self.quantities.index(quantity) + 1
                if not (chosen := np.flatnonzero(types == code)).size:
                    continue
                batch = every.take(chosen)
                batch.quantity, batch.units = quantity, _TYPES[quantity.name][0]
                if quantity.name in ("zeta", "ubar", "vbar"):
                    batch.verticals = []
                # The model counts u points from 1 along x, and v points from 1 along y.
                if (role := {"u": "x", "v": "y"}.get(quantity.name[0])) in batch.indices:
                    batch.indices[role] -= 1
                yield batch

    def _fill(self, batch: Batch, rows: Rows) -> None:
        def column(name: str) -> np.ndarray | None:
            if name not in self.table.columns:
                return None
            values = rows.numbers(name)
            return np.where(np.abs(values) < 1e30, values, np.nan)

        batch.latitude, batch.longitude = column("obs_lat"), column("obs_lon")
        for role in "xy":
            if (index := column(f"obs_{role.upper()}grid")) is not None:
                batch.indices[role] = index
        # A positive depth is a level, from 1 at the bottom. The model writes obs_Zgrid likewise.
        for name in ("obs_Zgrid", "obs_depth"):
            if (z := column(name)) is not None:
                batch.verticals.append(Coordinate(name, np.where(z > 0, z, np.nan), "", "level"))
        if z is not None:
            batch.verticals.append(Coordinate(name, np.where(z <= 0, -z, np.nan), "m", "depth"))
        if (scale := column("obs_scale")) is not None:
            batch.faults = {REJECTED: ~(np.abs(scale) > 0)}
        if (forecast := column("NLmodel_initial")) is not None:
            batch.innovations, batch.assimilated = batch.values - forecast, np.ones(rows.size, bool)
            if (analysis := column("NLmodel_final")) is not None:
                batch.increments = analysis - forecast
