"""The analysis's time and grid, and other labelled arrays brought onto them as plain arrays."""

import warnings
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from resmooth.archive.conventions import coordinates, units
from resmooth.archive.conventions.decoding import Decoder, numbers
from resmooth.archive.formats.container import Variable
from resmooth.archive.grids.grid import Axis, Grid
from resmooth.archive.grids.pairing import align
from resmooth.archive.reading.aligned import MEANINGS
from resmooth.archive.time.clock import Clock, Ticks, calendar_name, tick_of
from resmooth.errors import InputError, ResmoothWarning, counted, listing
from resmooth.labelled.blocks import each_block
from resmooth.options.source import Reading


def _header(name: Hashable, array: Any) -> Variable:
    dims = tuple(map(str, array.dims))
    return Variable(
        str(name), dims, array.shape, array.dtype.newbyteorder("="), dict(array.attrs), array.shape
    )


def _is_dates(coordinate: xr.DataArray) -> bool:
    is_cftime = (
        coordinate.dtype == object
        and coordinate.size
        and hasattr(coordinate.values.flat[0], "calendar")
    )
    return coordinate.dtype.kind == "M" or bool(is_cftime)


def find_time_dim(array: xr.DataArray, dim: str | None) -> str | None:
    if dim is not None and dim in array.dims:
        return dim
    dated = {str(one.dims[0]) for one in array.coords.values() if one.ndim == 1 and _is_dates(one)}
    headers = {str(name): _header(name, one) for name, one in array.coords.items() if one.ndim == 1}
    found = dated or coordinates.time_dims(
        headers
        | {"": Variable("", tuple(map(str, array.dims)), array.shape, np.dtype("f8"), {}, ())}
    )
    return next(iter(found)) if len(found) == 1 else None


def read_times(array: xr.DataArray, dim: str, role: str) -> tuple[Ticks, Clock] | None:
    along = [one for one in array.coords.values() if one.dims == (dim,)]
    along.sort(key=lambda one: (not _is_dates(one), one.name != "valid_time", one.name != dim))
    if not along or not (_is_dates(along[0]) or along[0].name == dim):
        return None
    time, values = along[0], along[0].values
    try:
        if values.dtype.kind in "Mm":
            if np.isnat(values).any():
                raise ValueError("a time is missing")
            ticks = values.astype(f"{values.dtype.kind}8[us]").view("i8")
            return ticks, Clock(
                "proleptic_gregorian"
            ) if values.dtype.kind == "M" else Clock.from_units("days", "")
        if _is_dates(time):
            calendar = calendar_name(values[0].calendar)
            parts = (
                (d.year, d.month, d.day, d.hour, d.minute, d.second + d.microsecond / 1e6)
                for d in values
            )
            return np.array([tick_of(calendar, *one) for one in parts]), Clock(calendar)
        clock = Clock.from_units(
            str(time.attrs.get("units", "")), str(time.attrs.get("calendar", ""))
        )
        return clock.ticks(values), clock
    except ValueError as error:
        raise InputError(
            role,
            f"its coordinate '{time.name}' gives no times ({error})",
            "Correct that coordinate",
        ) from None


def _grid(array: xr.DataArray, time_dim: str | None) -> Grid:
    headers = {str(name): _header(name, one) for name, one in array.coords.items()}
    axes = []
    for dim, size in array.sizes.items():
        if dim != time_dim:
            values = array[dim].values if dim in array.coords else None
            if values is not None:
                values = values.astype(float if values.dtype.kind in "fiu" else object)
            units_of = headers[str(dim)].text("units") if dim in array.coords else ""
            axes.append(
                Axis(str(dim), size, coordinates.axis_of(str(dim), headers), values, units_of)
            )
    pair = [
        array.coords[one.name].variable
        for one in coordinates.latitude_and_longitude(_header("", array), headers)
    ]
    if not pair or any(time_dim in one.dims for one in pair):
        return Grid(tuple(axes))
    latitude, longitude = (one.set_dims([axis.dim for axis in axes]).values for one in pair)
    return Grid(tuple(axes), (latitude, longitude))


class Frame:
    def __init__(self, analysis: xr.DataArray, dim: str | None) -> None:
        found = find_time_dim(analysis, dim)
        if found is None or (dim is not None and found != dim):
            raise InputError(
                "analysis",
                f"it is not clear which of {listing(analysis.dims)} is time",
                "Name it with `dim`",
            )
        if not analysis.size:
            raise InputError("analysis", "it is empty", "Check the selection that made it")
        self.dim, self.units = found, str(analysis.attrs.get("units", ""))
        self.grid = _grid(analysis, found)
        times = read_times(analysis, found, "analysis")
        self.has_times = times is not None
        ticks, self.clock = times or (
            Clock(None).ticks(np.arange(analysis.sizes[found])),
            Clock(None),
        )
        self.order = np.argsort(ticks, kind="stable")
        self.ticks = ticks[self.order]
        if (repeats := np.flatnonzero(np.diff(self.ticks) == 0)).size:
            raise InputError(
                "analysis",
                f"cycle {self.clock.label(self.ticks[repeats[0]])} occurs twice",
                "Drop one, as `drop_duplicates` does",
            )
        self.tolerance = int(
            np.diff(self.ticks).min(initial=2**62) // 100 if len(ticks) > 1 else 1000
        )

    def place(self, role: str, array: xr.DataArray) -> Any:
        """Values with time first and in order, then the analysis's axes; NaN for missing."""
        paired = role in MEANINGS
        dim = find_time_dim(array, self.dim)
        if dim in self.grid.dims:
            dim = None
        if paired and dim is None:
            raise InputError(
                role, f"it has no dimension '{self.dim}'", "Give it the analysis's dimensions"
            )
        if dim is not None and (paired or array.sizes[dim] > 1):
            order = self._time_order(role, array, dim)
            array = array if (np.diff(order) == 1).all() else array.isel({dim: order})
        try:
            alignment = align(_grid(array, dim), self.grid, broadcast=not paired)
        except ValueError as error:
            raise InputError(role, f"its grid differs: {error}", "Put both on one grid") from None
        variable = array.variable.isel(alignment.fixed)
        variable = variable.isel(
            {d: slice(None, None, -1) for d, n in alignment.axes.items() if n in alignment.flipped}
        )
        named = {number: name for name, number in alignment.axes.items()}
        dims = [dim or "<time>", *(named.get(n, f"<{n}>") for n in range(len(self.grid.axes)))]
        values = variable.set_dims(dims).data
        decoder = self._decoder(role, array)
        return each_block(partial(_decode, decoder, role), values, dtype=decoder.dtype)

    def _time_order(self, role: str, array: xr.DataArray, dim: str) -> np.ndarray:
        remedy = "Select the same cycles from both, or use `resmooth.run`, which pairs them"
        times = read_times(array, dim, role) if self.has_times else None
        if times is None:
            if array.sizes[dim] != len(self.ticks):
                raise InputError(
                    role,
                    f"it has {array.sizes[dim]} cycles and the analysis {len(self.ticks)}",
                    remedy,
                )
            return self.order
        ticks, clock = times
        if not clock.agrees_with(self.clock, min(ticks.min(initial=2**62), self.ticks[0])):
            raise InputError(
                role,
                f"its times are {clock.describe()}, and the analysis's {self.clock.describe()}",
                "Convert one",
            )
        order = np.argsort(ticks, kind="stable")
        shared = min(len(ticks), len(self.ticks))
        apart = np.flatnonzero(np.abs(ticks[order][:shared] - self.ticks[:shared]) > self.tolerance)
        if apart.size or len(ticks) != len(self.ticks):
            at = apart[0] if apart.size else shared
            first = min([*ticks[order][at : at + 1], *self.ticks[at : at + 1]])
            raise InputError(
                role, f"cycle {self.clock.label(first)} is not in both it and the analysis", remedy
            )
        return order

    def _decoder(self, role: str, array: xr.DataArray) -> Decoder:
        header = _header(array.name, array)
        if header.dtype.kind not in "fiub":
            raise InputError(
                role, f"its values are {array.dtype}, not numbers", "Give it numeric values"
            )
        factor, shift = 1.0, 0.0
        if role in MEANINGS:
            try:
                factor, shift = units.conversion(header.text("units"), self.units, MEANINGS[role])
            except ValueError as error:
                raise InputError(
                    role,
                    f"it is in '{header.text('units')}' and the analysis in '{self.units}': "
                    f"{error}",
                    "Correct its `units` attribute, or convert it",
                ) from None
        if scale := array.encoding.get(
            "scale_factor"
        ):  # xarray unpacks values but not their range.
            offset = array.encoding.get("add_offset", 0)
            for key, slack in (
                ("valid_range", (-0.5, 0.5)),
                ("valid_min", (-0.5,)),
                ("valid_max", (0.5,)),
            ):
                ends = numbers(header.attrs.get(key))
                if ends and isinstance(ends[0], np.integer):
                    header.attrs[key] = np.sort(
                        (np.array(ends[: len(slack)]) + slack) * scale + offset
                    )
        if header.dtype.kind != "f":
            header.attrs.setdefault("_FillValue", np.nan)  # In memory no integer is a default fill.
        return Decoder.of(header, Reading(), factor, shift)


def _decode(decoder: Decoder, role: str, raw: np.ndarray) -> np.ndarray:
    values, outside = decoder.decode(np.asarray(raw), owned=False)
    if outside and role == "increments" and decoder.doubtful_range:
        raise InputError(
            role,
            "it has values outside its valid range, which suits a state, not an increment",
            "Drop its valid_range and valid_min attributes",
        )
    if outside:
        warnings.warn(
            f"{role}: {counted(outside, 'value')} outside the declared valid range taken as "
            "missing",
            ResmoothWarning,
            stacklevel=2,
        )
    return values.astype(decoder.dtype, copy=False)
