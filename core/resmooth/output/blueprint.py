"""What one output file holds, apart from the smoothed values and from any storage format."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from resmooth import kernels
from resmooth.archive.archive import Archive, Field
from resmooth.archive.formats.container import Shape
from resmooth.errors import InputError
from resmooth.output import attributes
from resmooth.output.attributes import Provenance
from resmooth.output.companions import (
    Companion,
    member_coordinate,
    related_names,
    static_companions,
)
from resmooth.output.targets import Target
from resmooth.output.time_companions import TimeCompanions


@dataclass(frozen=True, eq=False, slots=True)
class Product:
    """A variable that the sweep fills in."""

    name: str
    dims: tuple[str, ...]
    shape: Shape
    chunks: Shape
    dtype: np.dtype[Any]
    fill: Any
    attrs: dict[str, Any]
    time_axis: int | None

    def split(self, corner: Shape, values: np.ndarray) -> Iterator[tuple[Shape, np.ndarray]]:
        """Whole stored chunks and their corners, from a block with time first. It is changed."""
        if not np.isnan(self.fill):
            kernels.fill_missing(values, self.fill)
        start = list(corner[1:])
        if self.time_axis is None:
            values = values[0]
        elif self.time_axis:
            values = np.moveaxis(values, 0, self.time_axis)
        if self.time_axis is not None:
            start.insert(self.time_axis, corner[0])
        for inner in itertools.product(*map(range, [0] * values.ndim, values.shape, self.chunks)):
            chunk = values[
                tuple(slice(at, at + size) for at, size in zip(inner, self.chunks, strict=True))
            ]
            if chunk.shape != self.chunks:
                padding = [
                    (0, full - size) for full, size in zip(self.chunks, chunk.shape, strict=True)
                ]
                chunk = np.pad(chunk, padding, constant_values=self.fill)
            yield tuple(map(sum, zip(start, inner, strict=True))), np.ascontiguousarray(chunk)


@dataclass(frozen=True, eq=False, slots=True)
class Blueprint:
    sizes: dict[str, int]
    unlimited: str | None
    static: list[Companion]
    timed: list[Companion]
    products: dict[str, Product]
    attrs: dict[str, Any]
    compressed: bool


def is_compressed(archive: Archive) -> bool:
    if archive.job.compress is not None:
        return archive.job.compress
    return any(field.analysis.first_view.variable.compressed for field in archive.fields)


class Blueprints:
    """Draws the blueprint of any target. The grid's coordinates are read once, here."""

    def __init__(self, archive: Archive) -> None:
        loaded: dict[Any, Companion] = {}
        self.archive = archive
        self.static = [static_companions(field, loaded) for field in archive.fields]
        for number, field in enumerate(archive.fields):
            if "members" in archive.products(number):
                self.static[number].append(member_coordinate(field))
        self.related = [related_names(field) for field in archive.fields]
        self.static_bytes = sum(companion.values.nbytes for companion in loaded.values())
        self.compressed = is_compressed(archive)

    def draw(self, target: Target, chunks: list[Shape], provenance: Provenance) -> Blueprint:
        """`chunks` gives each field's stored chunk, with time first."""
        fields = [self.archive.fields[number] for number in target.fields]
        aligned = fields[0].analysis
        first_file = int(aligned.file[target.steps[0], 0])
        time_dim = aligned.views[first_file].time_dim
        if time_dim is None and (not target.name or not all(field.dims for field in fields)):
            time_dim = fields[0].time_variable or "time"

        static: dict[str, Companion] = {}
        timed: dict[str, Companion] = {}
        products: dict[str, Product] = {}
        sizes = {time_dim: len(target.steps)} if time_dim else {}
        for number, field in zip(target.fields, fields, strict=True):
            own_times = TimeCompanions(self.archive, field, target.steps, time_dim).collect(
                self.related[number]
            )
            for companion in own_times:
                _merge(timed, companion, field, strict=not companion.dims)
            for companion in self.static[number]:
                _merge(static, companion, field, strict=not target.name)
            own = [*own_times, *self.static[number]]
            for product in self._products(number, time_dim, len(target.steps), chunks[number]):
                if product.name in products:
                    raise InputError(
                        field.analysis.label,
                        f"the output would hold '{product.name}' twice",
                        "Leave that variable out",
                    )
                products[product.name] = product
            for dims, shape in [
                (field.dims, field.shape),
                *((one.dims, one.values.shape) for one in own),
            ]:
                for dim, size in zip(dims, shape, strict=True):
                    if sizes.setdefault(dim, size) != size:
                        raise _clash(field, dim)

        present = {*static, *timed, *products}

        def linked(items: dict[str, Any]) -> list[Any]:
            return [
                replace(one, attrs=attributes.without_dangling(one.attrs, present))
                for one in items.values()
            ]

        leading = all(product.time_axis == 0 for product in products.values())
        if target.name:
            inherited = aligned.entries[first_file].header.attrs
        else:
            inherited = attributes.common_attributes(
                field.analysis.entries[file].header.attrs
                for field in fields
                for file in field.analysis.views
            )
        return Blueprint(
            sizes,
            time_dim if leading else None,
            [one for one in linked(static) if one.name not in (*products, *timed)],
            [one for one in linked(timed) if one.name not in products],
            {product.name: product for product in linked(products)},
            provenance.global_attributes(inherited),
            self.compressed,
        )

    def _products(
        self, number: int, time_dim: str | None, length: int, chunks: Shape
    ) -> Iterator[Product]:
        field, static = self.archive.fields[number], self.static[number]
        view = field.analysis.first_view
        stored = [dim for dim in view.variable.dims if dim not in view.fixed]
        dims, shape, chunk, axis = list(field.dims), list(field.shape), list(chunks[1:]), None
        if time_dim:
            axis = stored.index(view.time_dim) if view.time_dim else 0
            dims.insert(axis, time_dim)
            shape.insert(axis, length)
            chunk.insert(axis, min(chunks[0], length))

        attrs = attributes.without_storage(view.variable.attrs)
        if units := self.archive.job.analysis.units:
            attrs["units"] = units
        if "standard_name" not in attrs:
            attrs.setdefault("long_name", attrs.get("description") or field.name)
        located = [one.name for one in static if one.locates_points and one.dims != (one.name,)]
        scalar_time = [] if time_dim else [field.time_variable or "time"]
        attrs["coordinates"] = " ".join([str(attrs.get("coordinates", "")), *located, *scalar_time])
        names = self.archive.products(number)
        fill = attributes.fill_value(view.variable, field.dtype)
        for kind, name in names.items():
            own = (
                attrs if kind == "state" else attributes.derived_attributes(field.name, attrs, kind)
            )
            if kind == "state" and "sd" in names:
                own = own | {"ancillary_variables": names["sd"]}
            if kind != "members":
                yield Product(
                    name, tuple(dims), tuple(shape), tuple(chunk), field.dtype, fill, own, axis
                )
                continue
            times = {time_dim: length} if time_dim else {}
            stacked = times | {member_coordinate(field).name: field.member_count}
            stacked |= dict(zip(field.dims, field.shape, strict=True))
            one_member = (*[min(chunks[0], length)] * len(times), 1, *chunks[1:])
            yield Product(
                name,
                tuple(stacked),
                tuple(stacked.values()),
                one_member,
                field.dtype,
                fill,
                own,
                0 if times else None,
            )


def _merge(merged: dict[str, Companion], companion: Companion, field: Field, strict: bool) -> None:
    earlier = merged.setdefault(companion.name, companion)
    if earlier is companion or not strict:
        return
    floats = earlier.values.dtype.kind == companion.values.dtype.kind == "f"
    if earlier.dims != companion.dims or earlier.values.shape != companion.values.shape:
        raise _clash(field, companion.name)
    if not (
        np.allclose(earlier.values, companion.values, 1e-6, 0, True)
        if floats
        else np.array_equal(earlier.values, companion.values)
    ):
        raise _clash(field, companion.name)


def _clash(field: Field, name: str) -> InputError:
    return InputError(
        field.analysis.first_entry.label,
        f"'{name}' of '{field.name}' differs from the '{name}' of another variable, so one file "
        "cannot hold both",
        "Give a folder as --output, or smooth the variables in separate runs",
    )
