"""Lays the fields of a GRIB file out as variables over time, step, member and level."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from resmooth import limits
from resmooth.archive.formats.container import Header, Shape, Variable, slab

ABSENT, REPEATED = -1, -2
_SINCE_1970 = {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian"}
# These keep their dimension even if there is one level, so that it is compared between sources.
_LEVELS = {
    "isobaricInhPa": {"units": "hPa", "standard_name": "air_pressure", "positive": "down"},
    "hybrid": {"units": "1", "standard_name": "model_level_number", "positive": "down"},
    "theta": {"units": "K", "standard_name": "air_potential_temperature", "positive": "up"},
    "depthBelowSea": {"units": "m", "standard_name": "depth", "positive": "down"},
    "potentialVorticity": {},
}
_HEIGHT = {"units": "m", "standard_name": "height", "positive": "up"}
_POSITIONS = {"latitude": "degrees_north", "longitude": "degrees_east"}


class GribGrid(NamedTuple):
    type: str
    shape: Shape
    identity: str

    @property
    def is_regular(self) -> bool:
        return self.type in ("regular_ll", "regular_gg")

    @property
    def has_positions(self) -> bool:
        return self.type not in ("sh", "unstructured_grid")


class Kind(NamedTuple):
    """What the fields of one variable share."""

    name: str
    level_type: str
    step_type: str
    data_type: str
    parameter: str
    grid: GribGrid


class Record(NamedTuple):
    """One field. Its times are in seconds since 1970."""

    began: int
    valid: int
    member: int
    level: float
    bits: int
    address: tuple[int, int, int]
    """The offset and length of its message, and its place among that message's fields."""


@dataclass(frozen=True)
class Layout:
    header: Header
    coordinates: dict[str, np.ndarray]
    addresses: dict[str, np.ndarray]
    """For each variable, the address of every field. The offset may be ABSENT or REPEATED."""
    positions: dict[str, tuple[GribGrid, tuple[int, int, int]]]
    """For each latitude and longitude, a field that is on its grid."""


def lay_out(
    records: dict[Kind, list[Record]], described: dict[Kind, dict[str, Any]], attrs: dict[str, Any]
) -> Layout:
    builder = _Builder(Layout(Header("GRIB", {}, frozenset(), attrs), {}, {}, {}))
    for kind, name in _names(list(records)).items():
        builder.add(name, kind, records[kind], described[kind])
    return builder.layout


def _names(kinds: list[Kind]) -> dict[Kind, str]:
    """Variables that share a name add whatever tells them apart."""
    namesakes = defaultdict(list)
    for kind in sorted(kinds):
        namesakes[kind.name].append(kind)
    names = {}
    for name, same in namesakes.items():
        grids = sorted({kind.grid for kind in same})
        words = [(*kind[1:-1], f"grid{grids.index(kind.grid) + 1}") for kind in same]
        telling = [n for n, column in enumerate(zip(*words, strict=True)) if len(set(column)) > 1]
        for kind, own in zip(same, words, strict=True):
            names[kind] = "_".join([name, *(own[n] for n in telling)])
    return names


class _Builder:
    def __init__(self, layout: Layout) -> None:
        self.layout, self.variables = layout, layout.header.variables
        self.known: dict[str, list[Any]] = defaultdict(list)

    def _suffix(self, stem: str, identity: Any) -> str:
        """Variables that differ in an axis get one each: time, time1 and so on."""
        if identity not in (known := self.known[stem]):
            known.append(identity)
        return str(known.index(identity) or "")

    def _coordinate(
        self, name: str, dims: tuple[str, ...], values: np.ndarray, attrs: dict[str, Any]
    ) -> None:
        self.layout.coordinates[name] = values
        self.variables[name] = Variable(name, dims, values.shape, values.dtype, attrs, values.shape)

    def _axis(self, stem: str, labels: np.ndarray, attrs: dict[str, Any]) -> tuple[str, np.ndarray]:
        """Its name, and where on it each field is."""
        values, places = np.unique(labels, return_inverse=True)
        name = stem + self._suffix(stem, (values.tolist(), attrs))
        self._coordinate(name, (name,), values, attrs)
        return name, places

    def _times(self, began: np.ndarray, valid: np.ndarray) -> tuple[dict[str, np.ndarray], str]:
        """By forecast and step, so that a step can be selected, unless most would be absent."""
        steps, pairs = valid - began, len(set(zip(began.tolist(), valid.tolist(), strict=True)))
        is_full = pairs == len(set(began)) * len(set(steps))
        as_time = _SINCE_1970 | {"standard_name": "time"}
        if len(set(steps)) == 1 or (not is_full and pairs == len(set(valid))):
            name, places = self._axis("time", valid, as_time)
            return {name: places}, name
        start = _SINCE_1970 | {"standard_name": "forecast_reference_time"}
        period = {"units": "hours", "standard_name": "forecast_period"}
        axes = dict([self._axis("time", began, start), self._axis("step", steps / 3600, period)])
        name = "validity" + self._suffix("validity", list(axes))
        self._coordinate(
            name, tuple(axes), np.add.outer(np.unique(began), np.unique(steps)), as_time
        )
        return axes, name

    def _grid(self, grid: GribGrid, address: tuple[int, int, int]) -> tuple[list[str], list[str]]:
        """Its dimensions and its coordinates."""
        suffix = self._suffix("grid", grid)
        stems = _POSITIONS if grid.is_regular else "yx" if len(grid.shape) == 2 else ["values"]
        dims = [stem + suffix for stem in stems]
        names = [stem + suffix for stem in _POSITIONS] * grid.has_positions
        for axis, (name, stem) in enumerate(zip(names, _POSITIONS, strict=False)):
            own = slice(axis, axis + 1) if grid.is_regular else slice(None)
            attrs, shape = {"units": _POSITIONS[stem], "standard_name": stem}, grid.shape[own]
            self.variables[name] = Variable(
                name, tuple(dims[own]), shape, np.dtype("f8"), attrs, slab(shape, 8)
            )
            self.layout.positions.setdefault(name, (grid, address))
        return dims, names

    def add(self, name: str, kind: Kind, records: list[Record], attrs: dict[str, Any]) -> None:
        began, valid, members, levels, bits, addresses = map(np.array, zip(*records, strict=True))
        axes, time = self._times(began, valid)
        if len(set(members)) > 1:
            axes.update([self._axis("number", members, {"standard_name": "realization"})])
        if len(set(levels)) > 1 or kind.level_type in _LEVELS:
            about = _HEIGHT if kind.level_type == "heightAboveGround" else {}
            about = _LEVELS.get(kind.level_type, about) | {"axis": "Z"}
            axes.update([self._axis(kind.level_type, levels, about)])
        else:
            attrs = attrs | {"GRIB_level": levels[0]}
        outer = tuple(self.variables[dim].shape[0] for dim in axes)
        if math.prod(outer) > limits.CYCLES:
            raise ValueError(f"the times, members and levels of '{name}' form no array")
        places = np.ravel_multi_index(tuple(axes.values()), outer)
        table = np.full((math.prod(outer), 3), ABSENT)
        table[places] = addresses
        table[np.flatnonzero(np.bincount(places) > 1)] = REPEATED
        self.layout.addresses[name] = table.reshape(*outer, 3)
        dims, positions = self._grid(kind.grid, records[0].address)
        auxiliary = [one for one in (time, *positions) if one not in (*axes, *dims)]
        self.variables[name] = Variable(
            name,
            (*axes, *dims),
            (*outer, *kind.grid.shape),
            np.dtype("f8" if bits.max() > 24 else "f4"),
            attrs | {"coordinates": " ".join(auxiliary)},
            (1,) * len(outer) + kind.grid.shape,
            compressed=True,
        )
