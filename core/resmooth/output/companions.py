"""The coordinates, bounds and grid mappings that go into the output beside a field."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from resmooth.archive import coordinates
from resmooth.archive.archive import Archive, Field
from resmooth.archive.catalogue import Entry
from resmooth.archive.clock import Clock, calendar_name
from resmooth.archive.decoding import Decoder, is_packed
from resmooth.archive.feed import View
from resmooth.archive.file_times import clock_of
from resmooth.archive.formats.container import Variable
from resmooth.output.attributes import without_storage


@dataclass(frozen=True, eq=False, slots=True)
class Companion:
    name: str
    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, Any]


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
                    name, tuple(d for d in variable.dims if d not in at), values, attrs
                )
            companions.append(loaded[entry, name])
    return companions


class TimeCompanions:
    """Times, their bounds and scalar coordinates for some steps, gathered from their files."""

    def __init__(
        self, archive: Archive, field: Field, steps: np.ndarray, time_dim: str | None
    ) -> None:
        feed = field.analysis
        self.field, self.time_dim = field, time_dim
        self.clock, self.ticks = archive.timeline.clock, archive.timeline.ticks[steps]
        offset = archive.job.analysis.offset
        self.offset = round(self.clock.span(offset)) if offset else 0
        files, records = feed.file[steps, 0], feed.record[steps, 0]
        cuts = [0, *(np.flatnonzero(np.diff(files)) + 1), len(files)]
        self.runs: list[tuple[Entry, View, np.ndarray]] = [
            (feed.entries[files[a]], feed.views[int(files[a])], records[a:b])
            for a, b in zip(cuts, cuts[1:], strict=False)
        ]

    def collect(self, names: list[str]) -> list[Companion]:
        entry = self.runs[0][0]
        parents = {
            bounds: name
            for name in names
            if name in entry.small
            for bounds in coordinates.referred_to(
                entry.variables[name], coordinates.BOUNDS_ATTRIBUTES
            )
        }
        found = {
            name: companion
            for name in names
            if name in entry.small and (companion := self._gather(name, parents.get(name, name)))
        }
        axis = self.time_dim or self.field.time_variable or "time"
        own = found.get(axis)
        is_dated = own is not None and " since " in str(own.attrs.get("units", ""))
        usable = own is not None and (
            axis == self.field.time_variable or (is_dated and self.field.time_variable is not None)
        )
        if own is None or not usable or own.dims != self._dims:
            found[axis] = self._from_ticks(axis)
        elif axis == self.field.time_variable and not self.clock.calendar:
            # Units such as "days since 0000-00-00" stop xarray and CF checkers.
            attrs = own.attrs | ({"units": self.clock.units} if self.clock.units else {})
            attrs |= {"calendar": "none"} if "calendar" in attrs else {}
            found[axis] = Companion(axis, own.dims, own.values, attrs)
        return list(found.values())

    @property
    def _dims(self) -> tuple[str, ...]:
        return (self.time_dim,) if self.time_dim else ()

    def _from_ticks(self, name: str) -> Companion:
        clock = self.clock.for_writing(self.ticks)
        attrs = {"long_name": "time", "axis": "T"} | ({"units": clock.units} if clock.units else {})
        if clock.calendar:
            attrs |= {"standard_name": "time", "calendar": clock.calendar}
        values = clock.numbers(self.ticks)
        return Companion(name, self._dims, values if self.time_dim else values.reshape(()), attrs)

    def _gather(self, name: str, parent: str) -> Companion | None:
        """None unless every file has it in one shape. Bounds take their units from `parent`."""
        first, first_view = self.runs[0][0].variables[name], self.runs[0][1]
        rest = tuple(
            dim for dim in first.dims if dim != first_view.time_dim and dim not in first_view.fixed
        )
        if (
            rest
            and rest[0] not in first_view.variable.dims
            and first.dims[0] == rest[0]
            and parent == name
            and not coordinates.is_text(first)
        ):
            return None  # It runs along a time dimension that the field does not have.
        pieces, clocks = [], []
        for entry, view, records in self.runs:
            if name not in entry.small or parent not in entry.small:
                return None
            variable, values = entry.variables[name], entry.small[name]
            values = values[(*(view.fixed.get(dim, slice(None)) for dim in variable.dims), ...)]
            dims = [dim for dim in variable.dims if dim not in view.fixed]
            if view.time_dim in dims:
                values = np.moveaxis(values, dims.index(view.time_dim), 0)[records]
            else:
                values = np.broadcast_to(values, (len(records), *values.shape))
            pieces.append(
                Decoder.for_time(variable).decode(values, owned=False)[0]
                if is_packed(variable)
                else values
            )
            clocks.append(self._clock_of(entry.variables[parent]))
        if len({piece.shape[1:] for piece in pieces}) > 1:
            return None
        attrs = without_storage(first.attrs)
        values = np.concatenate(pieces)
        if any(clocks):
            try:
                values, attrs = self._in_one_clock(name, parent, pieces, clocks, attrs)
            except ValueError:
                return None
        if not self.time_dim or (
            first_view.time_dim not in first.dims
            and name != self.time_dim
            and (values == values[:1]).all()
            and not any(clocks)
        ):
            return Companion(name, rest, values[0, ...], attrs)
        return Companion(name, (self.time_dim, *rest), values, attrs)

    def _clock_of(self, variable: Variable) -> Clock | None:
        is_the_time = variable.name == self.field.time_variable
        if coordinates.is_text(variable) or not (
            is_the_time or " since " in variable.text("units").lower()
        ):
            return None
        try:
            return clock_of(variable, self.field.time_spec if is_the_time else None)
        except ValueError:
            return None

    def _in_one_clock(
        self,
        name: str,
        parent: str,
        pieces: list[np.ndarray],
        clocks: list[Clock | None],
        attrs: dict[str, Any],
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Stored numbers stay as they are unless files differ in units, or readers would stumble."""
        clock = clocks[0]
        if clock is None or None in clocks:
            raise ValueError("only some files date it")
        values = np.concatenate(pieces).astype(np.float64)
        coarse = name == self.field.time_variable and pieces[0].dtype == np.float32
        if len(set(clocks)) > 1 or self.offset or clock.months or clock.unit < 1e6 or coarse:
            ticks = np.concatenate(
                [one.ticks(piece) for one, piece in zip(clocks, pieces, strict=True) if one]
            )
            ticks = self.ticks if name == self.field.time_variable else ticks + self.offset
            clock = clock.for_writing(self.ticks)
            values = clock.numbers(ticks)
        if name != parent:  # CF bounds inherit these, and stale copies would contradict the parent.
            return values, {
                key: value for key, value in attrs.items() if key not in ("units", "calendar")
            }
        if clock.calendar:
            stated = str(attrs.get("calendar", "")).lower()
            synonym = (
                stated in ("gregorian", "365_day", "366_day")
                and calendar_name(stated) == clock.calendar
            )
            attrs = attrs | {
                "units": clock.units,
                "calendar": stated if synonym else clock.calendar,
            }
        return values, attrs
