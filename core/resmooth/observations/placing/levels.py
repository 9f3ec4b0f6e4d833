"""Positions in the vertical. Depth, height, pressure and level number are never confused."""

import re
from dataclasses import replace
from functools import cached_property

import numpy as np

from resmooth.archive.archive import Field
from resmooth.archive.conventions import coordinates
from resmooth.archive.finding.observation_files import ObservationFile
from resmooth.archive.formats.container import Variable
from resmooth.archive.grids.grid import Grid, read_values
from resmooth.errors import InputError
from resmooth.observations.batch import Batch, Coordinate
from resmooth.observations.meanings import AIR_SURFACE, SEA_SURFACE, WITHOUT_LEVELS
from resmooth.observations.placing.formula import Formula
from resmooth.observations.placing.horizontal import numbers_of, unplaceable
from resmooth.observations.placing.line import along
from resmooth.observations.placing.measures import (
    factor_to,
    in_base_units,
    is_stated,
    latitude_of,
    measure_of,
    measured,
)

_PHYSICAL = ("depth", "height", "distance", "sea pressure", "air pressure")
_STATE_UNITS = "State its units, as in the heading 'depth (m)' or 'pressure (hPa)'"


class Levels:
    def __init__(self, field: Field, grid: Grid) -> None:
        self.field, self.grid = field, grid
        self.entry, self.view = field.analysis.first_entry, field.analysis.first_view
        self.axis = None if grid.level_axis is None else grid.axes[grid.level_axis]
        self.known = None if self.axis is None else numbers_of(self.axis)
        self.coordinate = self.axis and coordinates.coordinate_of(
            self.axis.dim, self.entry.variables
        )
        self.has_formula = bool(self.coordinate and self.coordinate.text("formula_terms"))
        self.is_numbered = self.known is None or _counts(self.known)

    def place(
        self, batch: Batch, fractions: np.ndarray, steps: np.ndarray, file: ObservationFile
    ) -> dict[str, np.ndarray]:
        """Fills in the levels' column of `fractions`. Returns rows to drop, by reason."""
        if self.axis is None or self.axis.size == 1:
            return self._on_one_level(batch, file)
        size, own = len(steps), batch.along.get(self.axis.dim)
        verticals = batch.verticals
        if own and not (file.source.vertical and verticals):
            verticals = [own, *(one for one in verticals if one is not own)]
        on_top = batch.quantity.kinds and batch.quantity.kinds <= SEA_SURFACE
        if not verticals and not on_top and batch.at_surface is None:
            if self.axis.dim not in batch.indices:
                raise unplaceable(file.label, batch, self.axis)
            fractions[:, self.grid.level_axis] = batch.indices[self.axis.dim]
            return {}
        found, waiting, unfit = np.full(size, np.nan), np.ones(size, bool), {}
        for vertical in verticals:
            if not (rows := waiting & ~np.isnan(vertical.values)).any():
                continue
            placed = self._placed(vertical, vertical is own, batch, fractions, steps, file)
            if placed is None:
                unfit[f"placed by {vertical.measure}, which the levels cannot be turned into"] = (
                    rows
                )
            else:
                found, waiting = np.where(rows, placed, found), waiting & ~rows
        if on_top:
            found[waiting], waiting = self._sea_surface(file), np.zeros(size, bool)
        elif batch.at_surface is not None:
            unfit["at the surface, not on a level"] = batch.at_surface
        fractions[:, self.grid.level_axis] = found
        return {why: rows & waiting for why, rows in unfit.items()} | {"missing position": waiting}

    def _placed(
        self,
        vertical: Coordinate,
        is_own: bool,
        batch: Batch,
        fractions: np.ndarray,
        steps: np.ndarray,
        file: ObservationFile,
    ) -> np.ndarray | None:
        assert self.axis
        if vertical.measure == "level":
            return self._by_number(vertical.values)
        if self._is_in_own_terms(vertical, is_own, file):
            known = np.arange(float(self.axis.size)) if self.known is None else self.known
            if self.is_numbered or not ((known >= 0).all() or (known <= 0).all()):
                return along(vertical.values, known)
            from_surface = self._stored is not None and self._stored.measure != "air pressure"
            return along(np.abs(vertical.values), np.abs(known), 0 if from_surface else np.inf)
        scale = self._scale(file)
        if scale is None and self.has_formula:
            scale = self._formula(vertical, file)
        if scale is None:
            how = "are only numbered" if self.is_numbered else "have no units of length or pressure"
            raise self._needs_depths(vertical, how, file)
        if vertical.measure == "unknown":
            raise InputError(
                file.label,
                f"'{vertical.name}' could be a level's number or its {scale.measure}",
                f"{_STATE_UNITS}, or name it {self.axis.dim} if it holds that coordinate",
            )
        if vertical.measure == "pressure" and scale.measure == "air pressure":
            vertical = self._air_pressure(vertical, file)
        if (wanted := measured(vertical, scale.measure, latitude_of(batch))) is None:
            return None
        if isinstance(scale, Formula):
            return scale.place(wanted, fractions, steps)
        return along(wanted, scale.values, np.inf if scale.measure == "air pressure" else 0)

    def _is_in_own_terms(self, vertical: Coordinate, is_own: bool, file: ObservationFile) -> bool:
        """Whether the column holds the analysis's own coordinate, whatever that is."""
        assert self.axis
        values, stored = vertical.values[~np.isnan(vertical.values)], self._stored
        if is_stated(vertical.units):
            is_same = is_own and vertical.units == self.axis.units
            return is_same and stored is None and not _given(file)
        if is_own and vertical.measure == "unknown":
            return True
        if is_own and stored is not None and vertical.measure != "pressure":
            if factor_to(self.axis.units, "m") not in (None, 1):
                cause = f"'{vertical.name}' could be in metres or, like the analysis's, in "
                raise InputError(file.label, cause + self.axis.units, _STATE_UNITS)
            return False
        if self.is_numbered and stored is None:
            is_number = is_own or re.match("lev|k$", vertical.name, re.I)
            top = self.axis.size - 1 if self.known is None else self.known.max()
            fits = vertical.measure == "unknown" or (not _given(file) and (values <= top).all())
            return bool(is_number and fits)
        if self.has_formula or self.known is None or _given(file):
            return False
        if stored is None:  # Neither side has units. Values up to 1 are shares of the column.
            return not is_stated(self.axis.units) and bool(np.nanmax(np.abs(self.known)) > 1)
        could_count = (values % 1 == 0).all() and (values <= self.axis.size).all()
        is_doubtful = could_count and vertical.name.lower().startswith("lev")
        return is_own or (vertical.measure == "unknown" and not (is_doubtful or self.is_numbered))

    def _by_number(self, levels: np.ndarray) -> np.ndarray | None:
        """An archive on depths or pressures may have been interpolated from the model's levels."""
        assert self.axis
        if self.known is not None and self.is_numbered and self._stored is None:
            return along(levels, self.known + (self.known.min() == 0))
        if self.is_numbered or self.has_formula or self._stored is None:
            return along(levels, np.arange(1.0, self.axis.size + 1))
        return None

    def _air_pressure(self, vertical: Coordinate, file: ObservationFile) -> Coordinate:
        """With no units: no pressure in the air is over 1,100 hPa."""
        assert self.axis
        if np.nanmax(vertical.values) > 1100:
            return replace(vertical, measure="air pressure", units="Pa")
        if factor_to(self.axis.units, "Pa") == 100 or file.source.level_pressures:
            return replace(vertical, measure="air pressure", units="hPa")
        raise InputError(file.label, f"'{vertical.name}' could be in Pa or hPa", _STATE_UNITS)

    def _scale(self, file: ObservationFile) -> Coordinate | Formula | None:
        """Where the levels are, in base units, if that is the same everywhere."""
        if (given := _given(file)) is None:
            return self._stored
        if len(given.values) != (size := self.axis.size if self.axis else 1):
            raise InputError(
                file.source.label,
                f"`{given.name}` has {len(given.values)} values, and '{self.field.name}' has "
                f"{size} levels",
                "Give one for each level, in the order of the analysis",
            )
        return given

    @cached_property
    def _stored(self) -> Coordinate | None:
        if self.has_formula:
            return None
        listed = coordinates.referred_to(self.view.variable, ["coordinates"])
        dims = [self.axis.dim] if self.axis else []
        dims += [d for d in self.view.fixed if coordinates.axis_of(d, self.entry.variables) == "z"]
        candidates = [
            one
            for name, one in self.entry.variables.items()
            if one.dtype.kind in "fiu"
            and (one.dims == tuple(dims[:1]) and (one.dims or name in listed))
            and (name in (*dims, *listed) or re.fullmatch(r"g?dep(th\w?|t_1d)|nav_lev", name))
        ]
        for variable in sorted(candidates, key=lambda one: one.name not in dims):
            if scale := self._physical(variable):
                at = self.view.fixed.get(variable.dims[0]) if variable.dims else None
                return scale if at is None else replace(scale, values=scale.values[[at]])
        return None

    def _physical(self, variable: Variable) -> Coordinate | None:
        units = variable.text("units")
        if (measure := measure_of(variable, units)) not in _PHYSICAL:
            return None
        with self.entry.opened() as container:
            values = read_values(container, variable).astype(float).ravel()
        # Some models label their level numbers as pressures.
        if _counts(values) and (measure == "air pressure" or not is_stated(units)):
            return None
        values = in_base_units(Coordinate(variable.name, values, units, measure))
        if "pressure" not in measure and (values <= 0).all():
            measure, values = "depth", -values
        return Coordinate(variable.name, values, "", measure)

    @cached_property
    def _built_formula(self) -> Formula:
        assert self.coordinate
        return Formula(self.field, self.grid, self.coordinate)

    def _formula(self, vertical: Coordinate, file: ObservationFile) -> Formula:
        try:
            return self._built_formula
        except InputError:
            raise
        except ValueError as error:
            raise self._needs_depths(vertical, str(error), file) from None

    def _needs_depths(self, vertical: Coordinate, how: str, file: ObservationFile) -> InputError:
        assert self.axis
        key = "pressures" if vertical.measure == "air pressure" else "depths"
        stored = "the formula's terms" if self.has_formula else f"the levels' {key}, with units,"
        return InputError(
            file.label,
            f"'{vertical.name}' places the observations, but the levels of '{self.field.name}' "
            f"('{self.axis.dim}' in {self.entry.label}) {how}",
            f"Store {stored} in the analysis, or give the levels' {key} as the source's "
            f"`level_{key}`",
        )

    def _sea_surface(self, file: ObservationFile) -> int:
        assert self.axis
        if isinstance(scale := self._scale(file), Coordinate):
            return int(np.nanargmin(np.abs(scale.values)))
        if self.known is not None and not self.is_numbered:
            return int(np.nanargmin(np.abs(self.known)))
        upwards = self.coordinate and self.coordinate.text("positive").lower() == "up"
        known = np.arange(self.axis.size) if self.known is None else self.known
        return int(known.argmax() if upwards or self.axis.dim == "s_rho" else known.argmin())

    def _on_one_level(self, batch: Batch, file: ObservationFile) -> dict[str, np.ndarray]:
        """A field with no levels is at the surface, unless it says where else."""
        kinds, size = batch.quantity.kinds, len(batch.values)
        if not batch.verticals or (kinds and kinds <= WITHOUT_LEVELS | AIR_SURFACE):
            return {}
        layer = file.source.surface_layer
        scale = self._stored or Coordinate("", np.zeros(1), "", "distance")
        level = float(scale.values[0])
        reach = 0.01 * level if scale.measure == "air pressure" else layer
        at_surface = scale.measure != "air pressure" and level <= layer
        near, waiting = np.zeros(size, bool), np.ones(size, bool)
        if batch.at_surface is not None:
            near, waiting = batch.at_surface & at_surface, ~batch.at_surface
        placed = ~waiting
        for vertical in batch.verticals:
            rows = waiting & ~np.isnan(vertical.values)
            placed |= rows
            if vertical.measure == "unknown" and not re.match("lev", vertical.name, re.I):
                vertical = replace(vertical, measure="distance")
            if vertical.measure in ("pressure", "unknown") and scale.measure == "air pressure":
                units = "Pa" if (vertical.values > 1100).any() else "hPa"
                vertical = replace(vertical, measure="air pressure", units=units)
            wanted = "distance" if at_surface else scale.measure
            if (values := measured(vertical, wanted, latitude_of(batch))) is not None:
                near |= rows & (np.abs(values - (0 if at_surface else level)) <= reach)
                waiting &= ~rows
        if kinds and kinds <= SEA_SURFACE:
            near, placed = near | (waiting & at_surface), np.ones(size, bool)
        where = "the surface" if at_surface else "the field's one level"
        return {"missing position": ~placed, f"away from {where}": ~near}


def _given(file: ObservationFile) -> Coordinate | None:
    if depths := file.source.level_depths:
        return Coordinate("level_depths", np.abs(depths), "", "depth")
    if pressures := file.source.level_pressures:
        return Coordinate("level_pressures", 100 * np.array(pressures), "", "air pressure")
    return None


def _counts(values: np.ndarray) -> bool:
    """Whether they are whole numbers in a row, as levels' numbers are."""
    return len(values) > 1 and bool((values % 1 == 0).all() and (abs(np.diff(values)) == 1).all())
