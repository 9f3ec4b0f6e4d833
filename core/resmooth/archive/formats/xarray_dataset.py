"""An xarray Dataset, presented as the file that it could have come from."""

from numbers import Number
from typing import Any

import numpy as np
import xarray as xr

from resmooth.archive.conventions.decoding import numbers
from resmooth.archive.formats.container import (
    ChunkLoader,
    Container,
    Header,
    Shape,
    Variable,
    region,
    slab,
)
from resmooth.archive.time.clock import calendar_name, tick_of
from resmooth.options.quantities import TIME_UNITS

_PLAIN = (str, Number, np.generic, np.ndarray, list, tuple)
_RANGE_SLACK = {"valid_range": [-0.5, 0.5], "valid_min": [-0.5], "valid_max": [0.5]}
_NOT_A_TIME = np.iinfo("i8").min


class XarrayDataset(Container):
    def __init__(self, dataset: xr.Dataset, label: str) -> None:
        super().__init__(label, label)
        self.stored = {str(name): _undecoded(one) for name, one in dataset.variables.items()}
        variables = {}
        self.doubts: list[str] = []
        for name, one in self.stored.items():
            attrs = _attributes(one)
            if not _unpack_range(one, attrs):
                self.doubts.append(
                    f"{name}: the valid range of the {label} is in packed units, and was not "
                    "applied, as xarray does not keep each file's packing; `resmooth.run` does"
                )
            if name in dataset.data_vars:
                beside = (str(other) for other in dataset[name].coords if other not in one.dims)
                attrs.setdefault("coordinates", " ".join(beside))
            granule = getattr(one.data, "chunksize", None) if one.chunks else None
            dims, dtype = tuple(map(str, one.dims)), one.dtype
            dtype = dtype.newbyteorder("=") if isinstance(dtype, np.dtype) else np.dtype("O")
            granule = granule or slab(one.shape, dtype.itemsize)
            variables[name] = Variable(name, dims, one.shape, dtype, attrs, granule)
        attrs = {str(key): one for key, one in dataset.attrs.items() if isinstance(one, _PLAIN)}
        self._header = Header("xarray", variables, frozenset(), attrs)

    def header(self, group: str = "") -> Header:
        return self._header

    def _read(self, variable: Variable) -> np.ndarray:
        return np.array(self.stored[variable.name].values)

    def loader(self, variable: Variable) -> ChunkLoader:
        def load(index: Shape) -> np.ndarray:
            values = self.stored[variable.name][region(variable, index)].values.view()
            values.flags.writeable = False  # They may be the caller's own.
            return values

        return load

    def close(self) -> None:
        """The Dataset is its owner's to close."""


def holds_dates(variable: xr.Variable) -> bool:
    if variable.dtype != object or variable.ndim > 2 or not variable.size:
        return variable.dtype.kind == "M"
    return hasattr(variable.values.flat[0], "calendar")


def _undecoded(variable: xr.Variable) -> xr.Variable:
    """Dates and durations as numbers with CF units."""
    attrs: dict[str, Any]
    if variable.dtype.kind == "m":
        stated = variable.encoding.get("units")
        attrs = {"units": stated if TIME_UNITS.get(str(stated), 0) >= 1 else "days"}
        values = variable.data / np.timedelta64(int(TIME_UNITS[attrs["units"]]), "us")
    elif holds_dates(variable):
        attrs = {"units": "microseconds since 1970-01-01", "_FillValue": np.int64(_NOT_A_TIME)}
        if variable.dtype.kind == "M":
            attrs["calendar"] = "proleptic_gregorian"
            values = variable.data.astype("M8[us]").view("i8")
        else:
            attrs["calendar"] = calendar_name(variable.values.flat[0].calendar)
            values = np.vectorize(_tick, otypes=["i8"])(variable.values, attrs["calendar"])
    else:
        return variable
    return xr.Variable(variable.dims, values, variable.attrs | attrs, variable.encoding)


def _tick(date: Any, calendar: str) -> int:
    second = date.second + date.microsecond / 1e6
    year = date.year + (date.year < 0 and not date.has_year_zero)
    return tick_of(calendar, year, date.month, date.day, date.hour, date.minute, second)


def _attributes(variable: xr.Variable) -> dict[str, Any]:
    moved = {key: variable.encoding.get(key) for key in ("bounds", "coordinates")}
    attrs: dict[str, Any] = {
        str(k): one for k, one in (moved | variable.attrs).items() if isinstance(one, _PLAIN)
    }
    if variable.dtype.kind in "iu":
        attrs.setdefault("_FillValue", np.nan)  # In memory no integer is a default fill.
    return attrs


def _unpack_range(variable: xr.Variable, attrs: dict[str, Any]) -> bool:
    """xarray unpacks values, but not their range. False if one that matters had to be dropped."""
    encoding, harmless = variable.encoding, True
    is_packed = "scale_factor" in encoding or "add_offset" in encoding
    unpacked = {}
    for key, slack in _RANGE_SLACK.items():
        ends = np.array(numbers(attrs.get(key))[: len(slack)])
        # Float limits on packed integers are in unpacked units already.
        is_float = ends.dtype.kind == "f"
        packs_floats = is_packed and np.dtype(encoding.get("dtype", "i2")).kind == "f"
        if len(ends) != len(slack) or (is_float and not packs_floats):
            continue
        if str(encoding.get("_Unsigned")).lower() == "true":
            attrs[key] = ends = ends.astype(f"u{np.dtype(encoding.get('dtype', 'i8')).itemsize}")
        lost = variable.dtype.kind == "f" and ends.itemsize <= 2 and "dtype" not in encoding
        if is_packed and _is_of_one_file(variable):
            scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
            step = 1e-6 * (np.abs(ends) + abs(offset / scale)) if packs_floats else 1
            del attrs[key]
            if scale < 0 and len(slack) == 1:
                key = "valid_max" if key == "valid_min" else "valid_min"
            unpacked[key] = np.sort((ends + np.multiply(slack, step)) * scale + offset)
        elif is_packed or lost:
            del attrs[key]
            harmless &= not is_float and all(_is_extreme(end) for end in ends)
    attrs.update(unpacked)
    return harmless


def _is_extreme(code: np.integer) -> bool:
    """A range that ends there leaves out only the few codes that are kept for fill values."""
    codes = np.iinfo(code.dtype)
    return bool(min(int(code) - codes.min, codes.max - int(code)) <= 2)


def _is_of_one_file(variable: xr.Variable) -> bool:
    """Joined files keep the encoding of the first, though each may have been packed differently."""
    if variable.chunks is not None:
        layers = getattr(variable.data.dask, "layers", ())
        if opened := sum(str(name).startswith("open_dataset") for name in layers):
            return opened == 1
    stored = variable.encoding.get("original_shape", variable.shape)
    if len(stored) != variable.ndim:
        return len(stored) > variable.ndim and variable.size <= np.prod(stored)
    return all(np.sort(variable.shape) <= np.sort(stored))
