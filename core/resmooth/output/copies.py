"""Variables that go into the output unsmoothed, and change from one cycle or file to the next.

They may be as large as the fields, so they are read a chunk at a time as each output is made.
"""

import itertools
import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from resmooth.archive.archive import Field
from resmooth.archive.conventions import units
from resmooth.archive.conventions.decoding import Decoder, is_packed, numbers
from resmooth.archive.finding.catalogue import Entry
from resmooth.archive.formats.container import Shape, Variable, grow
from resmooth.archive.grids.pairing import Alignment
from resmooth.archive.reading.aligned import AlignedSeries, View
from resmooth.archive.reading.reader import Reader
from resmooth.archive.reading.stored_chunks import StoredChunks
from resmooth.archive.time.clock import Clock
from resmooth.archive.time.timeline import Timeline
from resmooth.errors import InputError
from resmooth.options.source import Reading
from resmooth.output import attributes
from resmooth.output.companions import selected

_CHUNK_VALUES, _CACHE_BYTES = 1 << 18, 1 << 26


def is_container(variable: Variable) -> bool:
    """Its attributes describe a projection or a mesh, and its value means nothing."""
    return "grid_mapping_name" in variable.attrs or "topology" in variable.text("cf_role")


def differing(field: Field, names: list[str]) -> set[str]:
    """Those of the names, which have no time, that are not the same in all the field's files."""
    seen: dict[str, set[Any]] = {name: set() for name in names}
    entries = dict.fromkeys(field.analysis.entries[file] for file in field.analysis.views)
    for entry in entries if len(entries) > 1 else ():
        unsettled = [name for name in names if len(seen[name]) < 2 and name in entry.variables]
        variables = [entry.variables[name] for name in unsettled]
        for one in filter(is_container, variables):
            seen[one.name].add(repr(sorted(attributes.without_storage(one.attrs).items())))
        if valued := [one for one in variables if not is_container(one)]:
            with entry.opened() as container:
                for one in valued:
                    packing = repr([one.attrs.get(key) for key in ("scale_factor", "add_offset")])
                    seen[one.name].add((container.fingerprint(one), packing))
    return {name for name, versions in seen.items() if len(versions) > 1}


@dataclass(frozen=True, eq=False)
class Copy:
    """One variable at some steps of a field. `dims`, `shape` and `chunks` leave time out."""

    aligned: AlignedSeries
    timeline: Timeline
    dims: tuple[str, ...]
    shape: Shape
    chunks: Shape
    length: int
    """Steps in a chunk."""
    time_axis: int | None
    """Where the analysis's files have it."""
    dtype: np.dtype[Any]
    fill: Any
    attrs: dict[str, Any]

    @classmethod
    def of(cls, field: Field, name: str, steps: np.ndarray, timeline: Timeline) -> "Copy | None":
        """None if no file has it."""
        analysis = field.analysis
        files, records = analysis.file[steps, :1].copy(), analysis.record[steps, :1].copy()
        holders = [
            n for n in dict.fromkeys(files[:, 0].tolist()) if name in analysis.entries[n].variables
        ]
        if not holders:
            return None
        first, view = analysis.entries[holders[0]].variables[name], analysis.views[holders[0]]
        kept = [dim for dim in first.dims if dim not in selected(field, view)]
        sizes = {dim: first.shape[first.dims.index(dim)] for dim in kept if dim != view.time_dim}
        files[~np.isin(files, holders)] = -1
        views = {
            n: _view(field, analysis.entries[n], analysis.views[n], first, sizes) for n in holders
        }
        records[~np.isin(files, [n for n, own in views.items() if own.time_dim])] = 0
        stored = [own.variable for own in views.values()]
        whole = (files >= 0).all() and all(
            one.dtype == first.dtype and one.dtype.kind in "iub" and own.decoder.scale == 1
            and not (is_packed(one) or own.decoder.unsigned or own.decoder.offset)
            for one, own in zip(stored, views.values(), strict=True)
        )  # fmt: skip
        if whole:
            dtype = np.dtype("i1") if first.dtype.kind == "b" else first.dtype
            markers = [one for own in views.values() for one in own.decoder.markers]
            declared = numbers(first.attrs.get("_FillValue")) or markers
            fill = dtype.type(declared[0]) if markers else None
        else:
            dtype = np.result_type(*{own.decoder.dtype for own in views.values()})
            fill = attributes.fill_value(first, dtype)
        shape = tuple(sizes.values())
        unit = tuple(min(first.granule[first.dims.index(dim)], n) for dim, n in sizes.items())
        chunks = tuple(map(min, grow(unit, shape, _CHUNK_VALUES), shape))
        label = analysis.label
        return cls(
            AlignedSeries(
                "copy", name, label, "", analysis.entries, views, files, records, [], True
            ),
            timeline,
            tuple(sizes),
            shape,
            chunks,
            min(len(steps), max(1, _CHUNK_VALUES // math.prod(shape))),
            kept.index(view.time_dim) if view.time_dim in kept else None,
            dtype,
            fill,
            attributes.without_storage(first.attrs) | attributes.UNSMOOTHED,
        )

    def blocks(self) -> Iterator[tuple[Shape, np.ndarray]]:
        """Each chunk's corner and values, with time first."""
        whole = (len(self.aligned.file), *self.shape)
        sizes = (self.length, *self.chunks)
        with closing(Reader(self.timeline, StoredChunks(2, _CACHE_BYTES))) as reader:
            for corner in itertools.product(*map(range, [0] * len(whole), whole, sizes)):
                steps, *box = map(slice, corner, np.minimum(np.add(corner, sizes), whole).tolist())
                values = reader.read(self.aligned, steps, tuple(box)).array
                if self.dtype.kind != "f":
                    values = self._as_integers(values)
                yield corner, values.astype(self.dtype)

    def _as_integers(self, values: np.ndarray) -> np.ndarray:
        if (np.abs(values) >= 2**53).any():
            cause = f"'{self.aligned.name}' holds integers too large to be copied exactly"
            raise InputError(self.aligned.label, cause, "Leave out --copy-unsmoothed")
        whole = np.nan_to_num(values).astype(self.dtype)
        return whole if self.fill is None else np.where(np.isnan(values), self.fill, whole)


def _view(field: Field, entry: Entry, beside: View, first: Variable, sizes: dict[str, int]) -> View:
    """Laid out as the field in the same file is, and in the units of the first file."""
    own = entry.variables[first.name]
    fixed = {dim: at for dim, at in selected(field, beside).items() if dim in own.dims}
    time_dim = beside.time_dim if beside.time_dim in own.dims else None
    axes = {dim: number for number, dim in enumerate(sizes)}
    try:
        shape = dict(zip(own.dims, own.shape, strict=True))
        if {d: n for d, n in shape.items() if d != time_dim and d not in fixed} != sizes:
            raise ValueError("its dimensions differ")
        conversion = _conversion(own, first)
    except ValueError as error:
        raise InputError(
            entry.label,
            f"'{own.name}' cannot be joined to the '{own.name}' of earlier files: {error}",
            "Give a folder as --output",
        ) from None
    flipped = {
        axes[d]
        for d, n in beside.alignment.axes.items()
        if d in axes and n in beside.alignment.flipped
    }
    is_zarr_zero = "Zarr" in entry.header.format and numbers(own.attrs.get("_FillValue")) == [0]
    reading = Reading.model_construct(zero_is_missing=False if is_zarr_zero else None)
    decoder = Decoder.of(own, reading, *conversion)
    if own.dtype.kind in "iu" and not is_packed(own):
        declared = {
            key: own.attrs[key]
            for key in ("_FillValue", "missing_value", "_Unsigned")
            if key in own.attrs
        }
        # Codes and counts lose only what the file itself marks as missing.
        plain = replace(own, attrs={"_FillValue": np.nan} | declared)
        decoder = Decoder.of(plain, reading, *conversion)
    merged = beside.merged if beside.merged in fixed else None
    return View(own, time_dim, fixed, Alignment(axes, flipped=flipped), decoder, merged)


def _conversion(own: Variable, first: Variable) -> tuple[float, float]:
    given, wanted = own.text("units"), first.text("units")
    if given == wanted or " since " not in given:
        return units.conversion(given, wanted, "state")
    ours, theirs = (Clock.from_units(one, own.text("calendar")) for one in (given, wanted))
    return ours.unit / theirs.unit, (ours.epoch - theirs.epoch) / theirs.unit
