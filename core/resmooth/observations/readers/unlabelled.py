"""The units of values that a system stores without any."""

import numpy as np

from resmooth.observations.batch import Quantity
from resmooth.observations.meanings import families

_SI = {
    "air temperature": "K",
    "surface pressure": "Pa",
    "sea level": "m",
    **dict.fromkeys(("u wind", "v wind", "u current", "v current"), "m s-1"),
}


def usual_units(quantity: Quantity, values: np.ndarray) -> str:
    """Converters differ over the sea's temperature and salinity, but their sizes tell."""
    known, kinds = values[np.abs(values) < 1e30], families(quantity.kinds)
    if len(kinds) != 1 or not known.size:
        return ""
    if kinds == {"sea temperature"}:
        return "K" if np.median(known) > 150 else "degC"
    if kinds == {"salinity"}:
        return "kg/kg" if known.max() < 0.05 else "psu"
    return _SI.get(kinds.pop(), "")
