"""Finds the variables without which a field's values cannot be placed or measured."""

import re
from collections.abc import Iterable

from resmooth.archive.conventions import coordinates
from resmooth.archive.conventions.coordinates import Variables
from resmooth.archive.formats.container import Variable

# UGRID, SGRID and CF's geometries.
_STRUCTURE = re.compile(
    r"mesh|grid|location_index_set|geometry|(part_)?node_count|interior_ring"
    r"|\w+_(coordinates|connectivity)"
)
_MESH_DIM = re.compile(
    r"n?_?(nodes?|nod2d?|cells?|edges?|faces?|vertices|vertex|ele|elems?|elements?)"
    r"|nmesh\w+|nSCHISM_hgrid_\w+",
    re.I,
)
_MESH_POSITION = re.compile(
    r"(x|y|z|lat|lon)(c|Cell|Edge|Vertex)?|[cev]l(at|on)|\w+_(node|face)_[xy]"
)


def followed(names: Iterable[str], variables: Variables) -> list[str]:
    """Those of the names that exist, and whatever they refer to, directly or not."""
    found = [name for name in dict.fromkeys(names) if name in variables]
    for name in found:  # The list grows as it is read.
        one = variables[name]
        others = coordinates.referred_to(one) + _structure(one, variables) + list(one.dims)
        found += [n for n in dict.fromkeys(others) if n in variables and n not in found]
    return found


def _structure(variable: Variable, variables: Variables) -> list[str]:
    names = coordinates.referred_to(variable, filter(_STRUCTURE.fullmatch, variable.attrs))
    return [name for name in names if name in variables]


def mesh_of(field: Variable, variables: Variables) -> list[str]:
    """FVCOM, MPAS, ICON and others store connectivity that no attribute names."""
    spans = {one.dims for one in coordinates.latitude_and_longitude(field, variables)}
    scattered = len(spans) == 1 and len(spans.pop()) == 1
    if not (scattered or field.text("mesh") or any(map(_MESH_DIM.fullmatch, field.dims))):
        return []
    along_time = coordinates.time_dims(variables)
    return [
        name
        for name, one in variables.items()
        if along_time.isdisjoint(one.dims)
        and (
            re.search("topology|connectivity", one.text("cf_role"))
            or (one.dims and one.dtype.kind in "iu" and "scale_factor" not in one.attrs)
            or coordinates.geographic_axis(one)
            or _MESH_POSITION.fullmatch(name)
        )
    ]


def beyond_coordinates(field: Variable, variables: Variables) -> list[str]:
    """What describes a field, less its axes, positions, times and their bounds."""
    names = followed([field.name, *mesh_of(field, variables)], variables)
    attributes = (*coordinates.BOUNDS_ATTRIBUTES, "time_avg_info")
    bounds = {n for name in names for n in coordinates.referred_to(variables[name], attributes)}
    return [
        name
        for name in names[1:]
        if name not in bounds
        and not (
            coordinates.locates_points(variables[name]) or coordinates.is_time(variables[name])
        )
    ]
