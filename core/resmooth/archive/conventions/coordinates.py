"""Tells from names and attributes which variables describe the grid and the time."""

import re
from collections.abc import Iterable, Mapping

from resmooth.archive.formats.container import Variable

Variables = Mapping[str, Variable]

_TIME_NAME = re.compile(r"(\w+_)?time(s|_\w+)?|xtime|rdastp|z_inc_date[bf]|date", re.I)
_TIME_DIM = re.compile(r"t|(\w+_)?time(_counter|\d)?|cycle|record|date", re.I)
_STEP_DIM = re.compile(
    r"step\d*|lead\w*|forecast_(period|hour)|time_?offset|prediction_timedelta", re.I
)
_DIM_NAMES = {
    "x": r"x|i|ni|nx|x[hq]|n?lon[hq]?|longitude|x[tu]?_\w+|xaxis_\d|grid_xt?|west_east\w*|xi_\w+",
    "y": r"y|j|nj|ny|y[hq]|n?lat[hq]?|latitude|y[tu]?_\w+|yaxis_\d|grid_yt?|south_north\w*|eta_\w+",
    "z": r"z|k|nk|nz|z[li]|z_\w+|[ni]?lev(el)?s?|layer|depth\w*|height|nav_lev|zaxis_\d|p(full|lev)"
    r"|bottom_top\w*|s_(rho|w)|s[tw]_ocean|pressure(_level)?|isobaric\w*|model_level",
}
_GEOGRAPHIC = {
    "y": (r"degrees?[_ ]?n(orth)?", "latitude", r"(nav_|geo|[xtu])lat(_\w+)?|lat(itude|_\w{1,3})?"),
    "x": (
        r"degrees?[_ ]?e(ast)?",
        "longitude",
        r"(nav_|geo|[xtu])long?(_\w+)?|lon(gitude|_\w{1,3})?",
    ),
}
BOUNDS_ATTRIBUTES = ("bounds", "climatology")
REFERRING_ATTRIBUTES = (
    "coordinates",
    *BOUNDS_ATTRIBUTES,
    "grid_mapping",
    "cell_measures",
    "formula_terms",
    "time_avg_info",
)


def referred_to(variable: Variable, attributes: Iterable[str] = REFERRING_ATTRIBUTES) -> list[str]:
    """The variables that these attributes name."""
    names = []
    for attribute in attributes:
        for word in re.split(r"[\s,]+", variable.text(attribute)):
            if attribute == "grid_mapping" or not word.endswith(":"):
                names.append(word.rstrip(":"))
    return [name for name in names if name]


def is_text(variable: Variable) -> bool:
    return variable.dtype.kind in "SUOT"


def is_time(variable: Variable) -> bool:
    if len(variable.dims) > 2:
        return False
    if len(variable.dims) == 2 and not is_text(variable):
        along_steps = any(map(_STEP_DIM.fullmatch, variable.dims))
        return variable.name == "valid_time" or (
            along_steps and variable.text("standard_name") == "time"
        )
    return bool(
        " since " in variable.text("units").lower()
        or "T" in (variable.text("axis"), variable.text("cartesian_axis"))
        or variable.text("standard_name") == "time"
        or _TIME_NAME.fullmatch(variable.name)
        or (variable.dims == (variable.name,) and _TIME_DIM.fullmatch(variable.name))
    )


def lead_times(variables: Variables) -> list[Variable]:
    """Forecast periods, in a file that gives when its forecasts began and no valid time."""
    kinds = {one.text("standard_name") for one in variables.values()}
    if "forecast_reference_time" not in kinds or "time" in kinds or "valid_time" in variables:
        return []
    periods = (one for one in variables.values() if one.text("standard_name") == "forecast_period")
    return [one for one in periods if len(one.dims) < 2]


def is_time_dim(name: str) -> bool:
    return _TIME_DIM.fullmatch(name) is not None


def time_dims(variables: Variables, time_name: str | None = None) -> set[str]:
    """The dimensions that may run along time."""
    dims = {dim for one in variables.values() for dim in one.dims if is_time_dim(dim)}
    for one in variables.values():
        own_dims = len(one.dims) - (one.dtype == "S1")
        if own_dims == 1 and (one.name == time_name or (is_time(one) and not dims & set(one.dims))):
            dims.add(one.dims[0])
    return dims


def geographic_axis(variable: Variable) -> str | None:
    """ "y" for a latitude and "x" for a longitude."""
    if variable.dtype.kind not in "fiu" or len(variable.dims) > 3:
        return None
    for axis, (units, standard_name, names) in _GEOGRAPHIC.items():
        if (
            re.fullmatch(units, variable.text("units"), re.I)
            or variable.text("standard_name") == standard_name
            or re.fullmatch(names, variable.name, re.I)
        ):
            return axis
    return None


def axis_named(name: str) -> str | None:
    return next(
        (axis for axis, names in _DIM_NAMES.items() if re.fullmatch(names, name, re.I)), None
    )


def axis_of(dim: str, variables: Variables) -> str | None:
    """ "x", "y" or "z", where the file gives any sign of it."""
    if (coordinate := variables.get(dim)) is not None:
        declared = (coordinate.text("axis") or coordinate.text("cartesian_axis")).lower()
        if declared in ("x", "y", "z"):
            return declared
        if coordinate.text("positive"):
            return "z"
        if axis := geographic_axis(coordinate):
            return axis
    return axis_named(dim)


def locates_points(variable: Variable) -> bool:
    """Whether its values are compared when grids are paired."""
    if geographic_axis(variable):
        return bool(variable.dims)
    own_dimension = variable.dims == (variable.name,)
    return own_dimension or (len(variable.dims) == 1 and variable.name == "nav_lev")


def coordinate_of(dim: str, variables: Variables) -> Variable | None:
    along = [one for one in variables.values() if one.dims == (dim,) and locates_points(one)]
    own = [one for one in along if one.name == dim]
    return (own or along)[0] if own or len(along) == 1 else None


def latitude_and_longitude(field: Variable, variables: Variables) -> list[Variable]:
    """The two that span the field's grid, or neither. Those that the field names come first."""
    named = [*referred_to(field, ["coordinates"]), *field.dims]
    candidates = [variables[name] for name in (*named, *variables) if name in variables]
    candidates = [one for one in candidates if one.dims and set(one.dims) <= set(field.dims)]
    pair = [next((one for one in candidates if geographic_axis(one) == a), None) for a in "yx"]
    found = [one for one in pair if one is not None]
    return found if len(found) == 2 else []
