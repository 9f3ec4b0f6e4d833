"""The coordinates, bounds and grid mappings that go into the output beside a field."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from resmooth.archive.archive import Field
from resmooth.archive.conventions import coordinates


@dataclass(frozen=True, eq=False, slots=True)
class Companion:
    name: str
    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, Any]
    locates_points: bool = False


def member_coordinate(field: Field) -> Companion:
    members = field.analysis.members
    assert members is not None
    name = members.dim if members.dim and members.dim != "copy" else "member"
    values = np.array(members.labels or range(members.count))
    if values.dtype.kind in "fi" and (values == values.astype("i4")).all():
        values = values.astype("i4")
    attrs = {"standard_name": "realization", "long_name": "ensemble member"}
    return Companion(name, (name,), values, attrs)


def related_names(field: Field) -> list[str]:
    """Whatever the field refers to, directly or through another variable."""
    variables, view = field.analysis.first_entry.variables, field.analysis.first_view
    own = view.variable
    names = [*own.dims, *coordinates.referred_to(own)]
    names += [one.name for one in coordinates.latitude_and_longitude(own, variables)]
    names += [one.name for dim in field.dims if (one := coordinates.coordinate_of(dim, variables))]
    names += [field.time_variable or "", "Times"]
    for name in names:  # The list grows as it is read.
        if name in variables:
            names += [
                other for other in coordinates.referred_to(variables[name]) if other not in names
            ]
    return [
        name
        for name in dict.fromkeys(names)
        if name in variables
        and name != field.name
        and not set(variables[name].dims[:1]) & set(view.fixed)
    ]


def static_companions(field: Field, loaded: dict[Any, Companion]) -> list[Companion]:
    """Those that do not run along time, from the first file. `loaded` is shared among fields."""
    entry, view = field.analysis.first_entry, field.analysis.first_view
    first_record = int(field.analysis.record[field.analysis.file[:, 0] >= 0, 0][0])
    at = view.fixed | ({view.time_dim: first_record} if view.time_dim else {})
    companions = []
    with entry.opened() as container:
        for name in related_names(field):
            variable = entry.variables[name]
            # Latitudes and longitudes that are repeated at each time were checked not to move.
            changes = view.time_dim in variable.dims and not coordinates.geographic_axis(variable)
            if name in entry.small or changes:
                continue
            if (entry, name) not in loaded:
                values = container.read(variable)[
                    (*(at.get(dim, slice(None)) for dim in variable.dims), ...)
                ]
                attrs = dict(variable.attrs)
                if variable.dims == (name,) or attrs.get("_FillValue") == 0:
                    attrs = {
                        k: v for k, v in attrs.items() if k not in ("_FillValue", "missing_value")
                    }
                loaded[entry, name] = Companion(
                    name,
                    tuple(d for d in variable.dims if d not in at),
                    values,
                    attrs,
                    coordinates.locates_points(variable),
                )
            companions.append(loaded[entry, name])
    return companions
