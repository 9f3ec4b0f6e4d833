"""Turns observed values into the quantity that a field holds, where that can be done."""

import numpy as np

from resmooth.archive.archive import Field
from resmooth.archive.conventions import units
from resmooth.archive.conventions.quantities import names_of
from resmooth.errors import InputError
from resmooth.observations.batch import Batch
from resmooth.observations.matching import field_kinds
from resmooth.observations.meanings import SEA_SURFACE, families, variety_of
from resmooth.observations.placing.measures import latitude_of, sea_pressure
from resmooth.options.observation_source import ObservationSource

_TEMPERATURES = {"in-situ", "potential", "conservative"}
_SALINITIES = {"practical", "absolute"}
_IMPLIED = {"thetao": "potential", "votemper": "potential", "bigthetao": "conservative"}
_SHALLOW_DBAR = 10
"""Above this, potential and in-situ temperature are within 0.003 K at any salinity."""


class Comparison:
    def __init__(self, field: Field, units: str | None, is_curved: bool) -> None:
        variable = field.analysis.first_view.variable
        self.name, self.units = field.name, units or variable.text("units")
        self.about = names_of(variable)
        self.kinds, self.variety = field_kinds(field), variety_of(variable)
        described = f"{variable.text('standard_name')} {variable.text('long_name')}"
        self.follows_grid = is_curved and not any(w in described for w in ("eastw", "northw"))

    def conversion(self, batch: Batch, given: str, label: str) -> tuple[float, float]:
        try:
            return units.conversion(given, self.units, "state", self.about)
        except ValueError as error:
            raise InputError(
                label,
                f"'{batch.quantity.name}' is in '{given}' and the analysis in '{self.units}': "
                f"{error}",
                "Correct the units that it states, or give the source's `units`",
            ) from None

    def values(self, batch: Batch, given: np.ndarray, source: ObservationSource) -> np.ndarray:
        """From values in the field's units. NaN where they cannot be compared with it."""
        ours, theirs = self.variety or _IMPLIED.get(self.name, ""), batch.quantity.variety
        nothing = np.full(len(given), np.nan)
        if self._is_another_thing(batch):
            return nothing
        if not ours or not theirs or ours == theirs:
            return given
        if {ours, theirs} <= _SALINITIES:
            converted = _salinity(batch, given, ours)
        elif {ours, theirs} <= _TEMPERATURES and self._is_sea_water(batch):
            factor, shift = units.conversion(self.units, "degC", "state")
            if not self.units:
                shift = -273.15 * (np.median(given) > 150)
            celsius = _temperature(batch, given * factor + shift, ours, source.salinity)
            converted = (celsius - shift) / factor
        else:
            return nothing
        # A name alone is too weak a reason to throw observations away.
        return converted if self.variety else np.where(np.isnan(converted), given, converted)

    def obstacle(self, batch: Batch) -> str:
        """Why `values` gave NaN."""
        theirs, pair = batch.quantity.variety, {self.variety, batch.quantity.variety}
        if reason := self._is_another_thing(batch):
            return reason
        if pair <= _SALINITIES:
            return f"{theirs} salinity with no position to make it {self.variety}"
        if pair <= _TEMPERATURES and self._is_sea_water(batch):
            return f"{theirs} temperature with no salinity or depth to make it {self.variety}"
        return f"{theirs} values of a field that holds {self.variety} ones"

    def _is_sea_water(self, batch: Batch) -> bool:
        return all("sea temperature" in families(k) for k in (self.kinds, batch.quantity.kinds))

    def _is_another_thing(self, batch: Batch) -> str:
        quantity = batch.quantity
        if quantity.name.lower() == self.name.lower() and not quantity.standard_name:
            return ""
        is_anomaly = quantity.variety == "anomaly" or "altimetry" in quantity.kinds
        if is_anomaly and self.variety != "anomaly" and "altimetry" not in self.kinds:
            return "on another datum than the field, with no stored departure"
        if self.follows_grid and quantity.standard_name.startswith(("eastward", "northward")):
            return "eastward or northward on a turned grid, with no stored departure"
        return ""


def _pressure(batch: Batch) -> np.ndarray:
    at_surface = not batch.verticals or batch.quantity.kinds & SEA_SURFACE
    pressure = sea_pressure(batch)
    return np.nan_to_num(pressure) if at_surface else pressure


def _salinity(batch: Batch, values: np.ndarray, wanted: str) -> np.ndarray:
    import gsw

    if batch.latitude is None or batch.longitude is None:
        return np.full(len(values), np.nan)
    convert = gsw.SA_from_SP if wanted == "absolute" else gsw.SP_from_SA
    return convert(values, _pressure(batch), batch.longitude, latitude_of(batch))


def _temperature(
    batch: Batch, celsius: np.ndarray, wanted: str, assumed: float | None
) -> np.ndarray:
    import gsw

    pressure, held = _pressure(batch), batch.quantity.variety
    practical = batch.salinity() if batch.salinity else np.full(len(celsius), np.nan)
    if assumed is not None:
        practical = np.where(np.isnan(practical), assumed, practical)
    elif "conservative" not in (held, wanted):
        practical = np.where(np.isnan(practical) & (pressure <= _SHALLOW_DBAR), 35, practical)
    # The anomaly of absolute salinity moves a temperature by under 0.001 K.
    salinity = gsw.SR_from_SP(practical)
    with np.errstate(invalid="ignore"):
        if held == "in-situ":
            celsius = gsw.pt0_from_t(salinity, celsius, pressure)
        elif held == "conservative":
            celsius = gsw.pt_from_CT(salinity, celsius)
        if wanted == "potential":
            return celsius
        conservative = gsw.CT_from_pt(salinity, celsius)
        if wanted == "conservative":
            return conservative
        return gsw.t_from_CT(salinity, conservative, pressure)
