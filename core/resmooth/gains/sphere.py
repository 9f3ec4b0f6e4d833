"""Places and distances on the Earth."""

import numpy as np

from resmooth.gains.protocol import Array

EARTH_KM = 6371.0
_PLACEHOLDERS = (0, -1)
"""NEMO leaves one of these in both where a subdomain was all land and never computed."""


def on_sphere(latitude: Array, longitude: Array, *, strict: bool = False) -> Array:
    """Unit vectors. With `strict`, the positions are known not to be placeholders."""
    placeholder = (latitude == longitude) & np.isin(latitude, () if strict else _PLACEHOLDERS)
    unwritten = placeholder | ~(np.abs(latitude) <= 90.001)
    phi = np.radians(np.where(unwritten, np.nan, latitude), dtype=float)
    lam = np.radians(np.where(np.isfinite(longitude), longitude, np.nan), dtype=float)
    return np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)])


def unit_vectors(latitude: Array, longitude: Array) -> Array:
    """Along a new last axis. A few points that look like placeholders are taken to be real."""
    alike = np.count_nonzero((latitude == longitude) & np.isin(latitude, _PLACEHOLDERS))
    return np.stack(list(on_sphere(latitude, longitude, strict=bool(alike <= 4))), -1)


def chord(km: float) -> float:
    return float(2 * np.sin(min(km / EARTH_KM, np.pi) / 2))


def arc_km(chords: Array) -> Array:
    return 2 * EARTH_KM * np.arcsin(np.minimum(chords / 2, 1))
