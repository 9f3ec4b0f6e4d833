"""Places and distances on the Earth."""

import numpy as np

from resmooth.gains.protocol import Array

EARTH_KM = 6371.0


def unit_vectors(latitude: Array, longitude: Array) -> Array:
    """Along a new last axis; NaN where a file has a placeholder in place of a position."""
    # NEMO leaves 0 or -1 in both where a subdomain was all land and never computed.
    alike = (latitude == longitude) & np.isin(latitude, (0, -1))
    unknown = (alike & (alike.sum() > 4)) | ~(abs(latitude) <= 90.001) | ~np.isfinite(longitude)
    phi, lam = (
        np.radians(np.where(unknown, np.nan, one), dtype=float) for one in (latitude, longitude)
    )
    return np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], -1)


def chord(km: float) -> float:
    return float(2 * np.sin(min(km / EARTH_KM, np.pi) / 2))


def arc_km(chords: Array) -> Array:
    return 2 * EARTH_KM * np.arcsin(np.minimum(chords / 2, 1))
