"""NetCDF, HDF5 or Zarr as columns: points, profiles, ragged arrays or a whole field."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from resmooth.archive.conventions.coordinates import is_text
from resmooth.archive.conventions.decoding import Decoder, as_strings
from resmooth.archive.formats.container import Variable, grow
from resmooth.archive.time.clock import Clock
from resmooth.errors import InputError
from resmooth.observations.batch import BATCH_ROWS
from resmooth.observations.readers.arrays import Arrays, Box
from resmooth.observations.readers.csv_values import Cells, date_order, parse_dates
from resmooth.observations.readers.flags import codes_of
from resmooth.observations.readers.table import Rows, Table, to_ticks
from resmooth.options.observation_source import ObservationSource

_ALONG_TIME = ("LATITUDE", "LONGITUDE", "POSITION")
"""Copernicus In Situ and OceanSITES give positions their own dimensions, as long as TIME."""


class NetcdfTable(Table):
    def __init__(self, arrays: Arrays, label: str, source: ObservationSource) -> None:
        self.arrays, self.label, self.source = arrays, label, source
        self.columns = arrays.variables
        every = self.columns.values()
        self.sizes = {d: n for one in every for d, n in zip(one.dims, one.shape, strict=True)}
        lists = [one for one in every if len(one.dims) == 1]
        # CF's ragged arrays, by the dimension of their samples.
        self.counts = {dim: one for one in lists if (dim := one.text("sample_dimension"))}
        self.parents = [one for one in lists if one.text("instance_dimension")]
        self._ends: dict[str, np.ndarray] = {}

    def reaches(self, name: str, values: str) -> bool:
        column = self.columns[name]
        rows = _Slab(self, self.columns[values], None)
        dims = column.dims[: len(column.dims) - rows.has_letters(column)]
        return all(rows.route(dim) for dim in dims)

    def slices(self, names: list[str]) -> Iterator[tuple[str, Rows]]:
        for name in names:
            variable = self.columns[name]
            if not math.prod(variable.shape):
                continue
            spans = [self._span(variable, axis) for axis in range(len(variable.dims))]
            steps = grow((1,) * len(spans), tuple(map(len, spans)), BATCH_ROWS)
            cuts = (
                [slice(first, min(first + step, span.stop)) for first in span[::step]]
                for span, step in zip(spans, steps, strict=True)
            )
            for box in itertools.product(*cuts):
                yield name, _Slab(self, variable, box)

    def _span(self, variable: Variable, axis: int) -> range:
        whole = range(variable.shape[axis])
        if (at := self.source.select.get(variable.dims[axis])) is None:
            return whole
        if not isinstance(at, int) or at not in whole:
            raise InputError(
                self.label,
                f"'{variable.dims[axis]}' has no entry {at!r}",
                "Select by position, from 0",
            )
        return whole[at : at + 1]

    def ends(self, dim: str) -> np.ndarray:
        """Where each instance's samples stop, in a contiguous ragged array."""
        if dim not in self._ends:
            count = self.counts[dim]
            lengths = np.nan_to_num(_decoded(count, self.arrays.read(count, _whole(count))))
            if (lengths < 0).any() or lengths.sum(dtype=float) > self.sizes[dim]:
                raise InputError(
                    self.label,
                    f"the counts in '{count.name}' do not fit the {self.sizes[dim]:,} samples",
                    "Restore the file from its source",
                )
            self._ends[dim] = np.cumsum(lengths, dtype=np.int64)
        return self._ends[dim]


class _Slab(Rows):
    def __init__(self, table: NetcdfTable, values: Variable, box: Box | None) -> None:
        self.table, self.values, self.box = table, values, box or _whole(values)
        self.shape = tuple(part.stop - part.start for part in self.box)
        self.size = math.prod(self.shape)

    def numbers(self, name: str, *, are_values: bool = False) -> np.ndarray:
        variable = self.table.columns[name]
        if is_text(variable):
            raise InputError(self.table.label, f"'{name}' holds text", "Store it as numbers")
        decoder = Decoder.of(variable, self.table.source) if are_values else None
        return self._spread(variable, lambda raw: _decoded(variable, raw, decoder), np.nan)

    def texts(self, name: str) -> np.ndarray:
        variable = self.table.columns[name]
        return self._spread(variable, lambda raw: self._strings(variable, raw), "")

    def codes(self, name: str) -> np.ndarray:
        variable = self.table.columns[name]
        if not is_text(variable):
            return self.numbers(name)
        if variable.dtype != "S1" or self.has_letters(variable):
            return self._spread(
                variable, lambda raw: codes_of(self._strings(variable, raw)), np.nan
            )
        digits = np.full(256, np.nan)
        digits[ord("0") : ord("9") + 1], digits[ord("A") : ord("Z") + 1] = range(10), 10
        return self._spread(variable, lambda raw: digits[raw.view(np.uint8)], np.nan)

    def ticks(self, column: Variable, clock: Clock) -> np.ndarray:
        table, stored = self.table, self.table.columns[column.name]

        def convert(raw: np.ndarray) -> np.ndarray:
            if not is_text(stored):
                return to_ticks(
                    _decoded(stored, raw), column, table.source.time, clock, table.label
                )
            if not clock.calendar:
                cause = f"'{column.name}' holds dates, and the analysis {clock.describe()}"
                raise InputError(table.label, cause, "Give the analysis's `time` its `units`")
            texts = self._strings(stored, raw)
            cells = Cells(table.label, column.name, [], texts.ravel().tolist())
            order = functools.cache(lambda: table.source.date_order or date_order([cells]))
            return parse_dates(cells, clock.calendar, order).reshape(texts.shape)

        return self._spread(stored, convert, np.nan)

    def index(self, dim: str, size: int) -> np.ndarray | None:
        if dim not in self.values.dims or self.values.shape[self.values.dims.index(dim)] != size:
            return None
        return np.broadcast_to(self._own_index(dim), self.shape).ravel().astype(float)

    def has_letters(self, variable: Variable) -> bool:
        """Whether its last dimension only spells out strings."""
        return variable.dtype == "S1" and bool(variable.dims) and not self.route(variable.dims[-1])

    def _strings(self, variable: Variable, raw: np.ndarray) -> np.ndarray:
        if raw.dtype == "S1" and not self.has_letters(variable):
            return np.char.strip(np.char.decode(raw, "latin-1"))
        return as_strings(raw).astype(str)

    def route(self, dim: str, seen: tuple[str, ...] = ()) -> Callable[[], np.ndarray] | None:
        """How to find each row's place along a dimension, which is -1 where it has none."""
        table, dims = self.table, self.values.dims
        if dim in dims:
            return lambda: self._own_index(dim)
        if dim in _ALONG_TIME and "TIME" in dims and table.sizes[dim] == table.sizes["TIME"]:
            return lambda: self._own_index("TIME")
        if table.sizes[dim] == 1:
            return lambda: np.zeros((1,) * len(dims), int)
        if dim in seen:
            return None
        for samples, count in table.counts.items():
            if count.dims == (dim,) and (below := self.route(samples, (*seen, dim))):
                return self._instances(samples, below)
        for parent in table.parents:
            if parent.text("instance_dimension") == dim and self.route(
                parent.dims[0], (*seen, dim)
            ):
                return self._parents(parent, table.sizes[dim])
        if dim in table.counts and len(dims) == 1 and dims[0] in table.counts:
            return (
                self._beside(dim) if table.counts[dim].dims == table.counts[dims[0]].dims else None
            )
        return None

    def _own_index(self, dim: str) -> np.ndarray:
        axis = self.values.dims.index(dim)
        shape = [-1 if n == axis else 1 for n in range(len(self.box))]
        return np.arange(self.box[axis].start, self.box[axis].stop).reshape(shape)

    def _instances(self, samples: str, below: Callable[[], np.ndarray]) -> Callable[[], np.ndarray]:
        def find() -> np.ndarray:
            ends, sample = self.table.ends(samples), below()
            instance = np.searchsorted(ends, sample, side="right")
            return np.where((sample >= 0) & (instance < len(ends)), instance, -1)

        return find

    def _parents(self, parent: Variable, size: int) -> Callable[[], np.ndarray]:
        def find() -> np.ndarray:
            index = self.numbers(parent.name).reshape(self.shape)
            if ((index < 0) | (index >= size)).any():
                cause = f"'{parent.name}' points outside its {size:,} instances"
                raise InputError(self.table.label, cause, "Count them from 0")
            return np.nan_to_num(index, nan=-1).astype(int)

        return find

    def _beside(self, dim: str) -> Callable[[], np.ndarray]:
        """As in the World Ocean Database, where each variable has its own samples of a cast."""

        def find() -> np.ndarray:
            own, sample = self.values.dims[0], self._own_index(self.values.dims[0])
            ours, theirs = (np.r_[0, self.table.ends(one)] for one in (own, dim))
            cast = self._instances(own, lambda: sample)()
            fits = (cast >= 0) & (np.diff(ours) == np.diff(theirs))[cast]
            return np.where(fits, sample - ours[cast] + theirs[cast], -1)

        return find

    def _spread(
        self, variable: Variable, convert: Callable[[np.ndarray], np.ndarray], absent: float | str
    ) -> np.ndarray:
        """Converts before spreading, so that a profile's time is worked out once."""
        arrays, letters = self.table.arrays, self.has_letters(variable)
        if variable.dims == self.values.dims and variable.shape == self.values.shape:
            return convert(arrays.read(variable, self.box)).ravel()
        indices = []
        for dim, size in list(zip(variable.dims, variable.shape, strict=True))[: -letters or None]:
            if (route := self.route(dim)) is None or (index := route()).max() >= size:
                raise InputError(
                    self.table.label,
                    f"'{variable.name}' does not lie along the dimensions of '{self.values.name}'",
                    "Store one time and position for each value or profile, or use CF's ragged "
                    "arrays",
                )
            indices.append(index)
        if not math.prod(variable.shape):
            return np.full(self.size, absent)
        box = tuple(slice(max(one.min(), 0), max(one.max(), 0) + 1) for one in indices)
        values = convert(arrays.read(variable, box + _whole(variable)[len(box) :]))
        values = values.reshape([part.stop - part.start for part in box])
        values = values[
            tuple((i - part.start).clip(0) for i, part in zip(indices, box, strict=True))
        ]
        for index in indices:
            if index.min() < 0:
                values = np.where(index < 0, absent, values)
        return np.broadcast_to(values, self.shape).flatten()


def _whole(variable: Variable) -> Box:
    return tuple(slice(0, size) for size in variable.shape)


def _decoded(variable: Variable, raw: np.ndarray, decoder: Decoder | None = None) -> np.ndarray:
    if raw.dtype.kind == "b":
        return np.atleast_1d(raw).astype(float)
    decoder = decoder or Decoder.for_time(variable)
    return decoder.decode(np.atleast_1d(raw), owned=False)[0].astype(float, copy=False)


def with_units(column: Variable, units: str) -> Variable:
    return replace(column, attrs=column.attrs | {"units": units})
