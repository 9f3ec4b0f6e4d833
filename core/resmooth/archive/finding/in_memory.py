"""xarray objects as a job's sources: which variables they give, and where their time is."""

from typing import Any

import numpy as np
import xarray as xr

from resmooth.archive.conventions import coordinates
from resmooth.archive.formats.xarray_dataset import XarrayDataset, holds_dates
from resmooth.errors import InputError, listing
from resmooth.options.source import Source, TimeSpec

Labelled = xr.DataArray | xr.Dataset


def _by_valid_time(data: xr.Dataset, stated: str | None) -> xr.Dataset:
    """Forecasts and their steps as one series. A stated dimension keeps them apart."""
    valid = data.variables.get("valid_time")
    if valid is None or valid.ndim != 2 or valid.shape[1] == 1 or stated in valid.dims:
        return data
    order = np.unravel_index(np.argsort(valid.values, axis=None), valid.shape)
    places = {d: xr.Variable("_", at) for d, at in zip(valid.dims, order, strict=True)}
    return (
        data.set_coords("valid_time")
        .isel(places)
        .swap_dims(_="valid_time")
        .drop_vars(valid.dims, errors="ignore")
    )


class InMemorySources:
    """`containers` is what `open_archive` takes in place of files."""

    def __init__(self, analysis: Labelled, dim: str | None) -> None:
        self.containers: dict[str, XarrayDataset] = {}
        self.dim, self.is_one_array = dim, isinstance(analysis, xr.DataArray)
        if isinstance(analysis, xr.DataArray):
            analysis = analysis.to_dataset(name=str(analysis.name or "state"))
        analysis = _by_valid_time(analysis, dim)
        self.analysis, self.names = analysis, [str(name) for name in analysis.data_vars]
        along, time = self._time_of(analysis)
        if along is None or dim not in (None, along):
            cause = f"it is not clear which of {listing(analysis.dims)} is time"
            raise InputError("analysis", cause, "Name it with `dim`")
        self.along, self.is_timed = along, time is not None
        self.times = analysis[time].variable if time else None

    def _time_of(self, data: xr.Dataset) -> tuple[str | None, str | None]:
        """The dimension, and the variable that gives its times, where either is evident."""
        small = data.drop_vars([name for name, one in data.variables.items() if one.ndim != 1])
        headers = XarrayDataset(small, "").header().variables
        dated = [name for name in headers if holds_dates(small[name].variable)]
        dims = {headers[name].dims[0] for name in dated} or coordinates.time_dims(headers)
        dims = dims or {str(dim) for dim in data.dims if coordinates.is_time_dim(str(dim))}
        if self.dim not in data.dims and len(dims) != 1:
            return None, None
        along = self.dim if self.dim in data.dims else dims.pop()
        names = [name for name, one in headers.items() if one.dims == (along,)]
        names.sort(key=lambda name: (name not in dated, name != "valid_time", name != along))
        timed = (name for name in names if name == along or coordinates.is_time(headers[name]))
        return along, next(timed, None)

    def source(self, role: str, data: Labelled, label: str | None = None) -> Source:
        label, names = label or role, list[str]()
        if role == "analysis":
            data, names = self.analysis, self.names * self.is_one_array
        elif isinstance(data, xr.Dataset) and len(data.data_vars) == 1 and self.is_one_array:
            return self.source(role, next(iter(data.data_vars.values())), label)
        elif isinstance(data, xr.Dataset) and role == "mask":
            data = data.rename({name: f"{name}_mask" for name in self.names if name in data})
        elif isinstance(data, xr.Dataset):
            names = self.names * (self.is_one_array and self.names[0] in data)
        elif self.is_one_array or role in ("mask", "decay"):
            names = [self.names[0] if self.is_one_array else role]
            data = data.to_dataset(name=names[0])
        else:  # Beside a Dataset, increments go by their name, and a spread serves every variable.
            own = [str(data.name)] if role in ("increments", "forecast") else self.names
            data = xr.Dataset(dict.fromkeys(own, data))
        data, time = self._with_times(
            label, _by_valid_time(data, self.dim), may_be_constant=role in ("mask", "decay")
        )
        self.containers[label] = XarrayDataset(data, label)
        return Source.model_construct(path=label, names=tuple(names), time=time)

    def _with_times(self, label: str, data: xr.Dataset, may_be_constant: bool) -> tuple[Any, Any]:
        """Where either it or the analysis has no times, their cycles pair by position."""
        along, time = self._time_of(data)
        on_the_grid = along != self.along and along in self.analysis.dims
        if along is None or on_the_grid or (may_be_constant and data.sizes[along] == 1):
            return data, None
        data = data.drop_vars([name for name, one in data.coords.items() if not one.ndim])
        if time and self.is_timed:
            return data, TimeSpec(variable=time) if self.dim else None
        count = self.analysis.sizes[self.along]
        if data.sizes[along] != count:
            cause = f"it has {data.sizes[along]} cycles and the analysis {count}"
            raise InputError(label, cause, "Select the same cycles from both, or give both times")
        times = xr.Variable(along, np.arange(count)) if self.times is None else self.times
        own = xr.Variable(along, times.values, times.attrs, times.encoding)
        return data.assign_coords({along: own}), TimeSpec(variable=along)
