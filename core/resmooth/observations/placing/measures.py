"""Depth, height and pressure: telling them apart, and turning one into another."""

import functools
import re

import numpy as np

from resmooth.archive.conventions import units as unit_conversions
from resmooth.archive.formats.container import Variable
from resmooth.observations.batch import Batch, Coordinate, Measure

_BASE_UNITS = {"sea pressure": "dbar", "air pressure": "Pa"}
_FILLS = (-999, -999.9, -9999, -99999, 99999, -888888)
_SPELLINGS = {"db": "dbar", "hpa": "hPa", "pa": "Pa", "kpa": "kPa", "m": "m"}


@functools.lru_cache(maxsize=256)
def factor_to(units: str, wanted: str) -> float | None:
    """None unless the units are stated, and of the same kind."""
    if not is_stated(units):
        return None
    try:
        spelt = _SPELLINGS.get(units.lower(), units)
        return unit_conversions.conversion(spelt, wanted, "difference")[0]
    except ValueError:
        return None


def is_stated(units: str) -> bool:
    blank = r"|1|-|n/a|none|unknown|unitless|nondimensional|dimensionless|levels?|layers?|index"
    return not re.fullmatch(blank, units, re.I)


def measure_of(variable: Variable, units: str) -> Measure:
    """By its units first, then by `positive`, then by its names."""
    names = f"{variable.name.rpartition('/')[2]} {variable.text('standard_name')}".lower()
    positive, is_depth = variable.text("positive").lower(), re.search("dept?h|nav_lev", names)
    is_height = re.search("height|alt", names)
    if pascals := factor_to(units, "Pa"):
        return "sea pressure" if pascals >= 1e4 or "sea_water" in names else "air pressure"
    if factor_to(units, "m") or (not is_stated(units) and (is_depth or is_height)):
        if positive == "down" or is_depth:
            return "depth"
        return "height" if positive == "up" or is_height else "distance"
    return "pressure" if "pres" in names and not is_stated(units) else "unknown"


def in_base_units(coordinate: Coordinate) -> np.ndarray:
    """Metres, decibars in the sea, or pascals in the air."""
    factor = factor_to(coordinate.units, _BASE_UNITS.get(coordinate.measure, "m")) or 1
    return coordinate.values * factor


def without_fills(values: np.ndarray) -> np.ndarray:
    """An undeclared -999 would pass for a depth."""
    return np.where(np.isin(values, _FILLS) | (np.abs(values) > 1e30), np.nan, values)


def latitude_of(batch: Batch) -> np.ndarray | float:
    """Where there is none, a middling one: gravity varies by a quarter of a per cent about it."""
    return 45.0 if batch.latitude is None else np.nan_to_num(batch.latitude, nan=45).clip(-90, 90)


def measured(
    coordinate: Coordinate, wanted: Measure, latitude: np.ndarray | float
) -> np.ndarray | None:
    """In base units, or None if one cannot be had from the other."""
    held, values = coordinate.measure, in_base_units(coordinate)
    if held == "pressure" and wanted != "height":
        held = "sea pressure"  # Levels of air pressure settle its units before they come here.
    if held == wanted or (held, wanted) in (("distance", "height"), ("height", "distance")):
        return np.abs(values) if wanted == "distance" else values
    if wanted not in ("depth", "distance", "sea pressure"):
        return None
    if held == "sea pressure":
        import gsw

        return -gsw.z_from_p(values.clip(0), latitude)
    if held not in ("depth", "height", "distance"):
        return None
    depth = values if held == "depth" else -values if held == "height" else np.abs(values)
    if wanted != "sea pressure":
        return depth
    import gsw

    return np.where(depth < 0, depth, gsw.p_from_z(-depth.clip(0), latitude))


def sea_pressure(batch: Batch) -> np.ndarray:
    found = np.full(len(batch.values), np.nan)
    for coordinate in batch.verticals:
        if (values := measured(coordinate, "sea pressure", latitude_of(batch))) is not None:
            found = np.where(np.isnan(found), values, found)
    return found
