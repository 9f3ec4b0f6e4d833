"""Members of three variables that drift east and are damped, on staggered grids."""

import numpy as np
import xarray as xr
from scipy import ndimage

from helpers.archives import days


def drifting(count, members, shape, drift=1, north=None, east=None):
    """The analyses and the forecasts."""
    rng, (levels, rows, columns) = np.random.default_rng(0), shape
    noise = rng.standard_normal((count + 1, members + 1, 2 * levels + 1, rows, columns))
    noise = ndimage.gaussian_filter(noise, 2, mode="wrap", axes=(-2, -1))
    analysis, forecast = noise[:, 1:].copy(), noise[:, 1:].copy()
    for t in range(1, count + 1):
        forecast[t] = 0.9 * np.roll(analysis[t - 1], drift, -1) + 0.3 * noise[t, 1:]
        analysis[t] = 0.9 * forecast[t] + 0.2 * noise[t, 0]
    longitudes = np.linspace(*east or (10, 9 + columns), columns)
    coords = {
        "time": days(count),
        "depth": ("depth", 5.0 + 10 * np.arange(levels), {"units": "m", "positive": "down"}),
        "lat": ("lat", np.linspace(*north or (5, 4 + rows), rows), {"units": "degrees_north"}),
        "lon": ("lon", longitudes, {"units": "degrees_east"}),
        "lon_u": ("lon_u", longitudes + 0.5, {"units": "degrees_east"}),
    }

    def dataset(values):
        first = ("time", "member", "depth", "lat")
        variables = {
            "temp": ((*first, "lon"), 10 + values[1:, :, :levels]),
            "flow": ((*first, "lon_u"), values[1:, :, levels:-1] / 100),
        }
        if levels > 1:
            variables["height"] = ("time", "member", "lat", "lon"), values[1:, :, -1]
        return xr.Dataset(variables, coords)

    return dataset(analysis), dataset(forecast)
