"""GRIB 1 and 2, decoded by ecCodes a field at a time.

cfgrib is not used: it takes the first of two equal fields, and reads an absent one as missing.
"""

import threading
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

import numpy as np

from resmooth.archive.formats import grib_messages
from resmooth.archive.formats.byte_ranges import ByteRanges
from resmooth.archive.formats.container import (
    ChunkLoader,
    Container,
    Header,
    Shape,
    Variable,
    region,
)
from resmooth.archive.formats.grib_layout import ABSENT, GribGrid, Kind, Layout, Record, lay_out
from resmooth.archive.formats.opening import optional_library
from resmooth.errors import InputError

_LOCK = threading.Lock()  # Not every build of ecCodes is safe for threads.
_MISSING = float(np.finfo("f4").max)  # In place of 9999, which a field may well hold.
_CORNERS = [
    f"{axis}Of{end}GridPointInDegrees"
    for axis in ("latitude", "longitude")
    for end in ("First", "Last")
]
_NAMED = {"long_name": "name", "standard_name": "cfName", "units": "units"}
_KEPT = ("paramId", "shortName", "typeOfLevel", "stepType", "gridType", "uvRelativeToGrid")


class _Field:
    def __init__(self, eccodes: Any, handle: Any) -> None:
        self.eccodes, self.handle = eccodes, handle

    def get(self, key: str, kind: type | None = None, default: Any = None) -> Any:
        try:
            value = self.eccodes.codes_get(self.handle, key, kind)
        except self.eccodes.KeyValueNotFoundError:
            return default
        return default if value in ("unknown", "~", self.eccodes.CODES_MISSING_LONG) else value

    def array(self, key: str) -> np.ndarray:
        return np.asarray(self.eccodes.codes_get_double_array(self.handle, key))

    def grid(self) -> GribGrid:
        kind, shape = self.get("gridType", str, ""), (self.get("Nj", int), self.get("Ni", int))
        points = self.get("numberOfDataPoints", int)
        if None in shape or shape[0] * shape[1] != points:
            return GribGrid(kind, (points,), self.get("md5GridSection", str, ""))
        grid = GribGrid(kind, shape, repr([self.get(key) for key in _CORNERS]))
        # The digest also covers the edition and the levels, which do not make another grid.
        return grid if grid.is_regular else grid._replace(identity=self.get("md5GridSection"))

    def on_grid(self, values: np.ndarray, shape: Shape, may_alternate: bool = False) -> np.ndarray:
        if len(shape) == 1:
            return values.reshape(shape)
        by_column = self.get("jPointsAreConsecutive", int)
        values = values.reshape(shape[::-1] if by_column else shape)
        if may_alternate and self.get("alternativeRowScanning", int):
            values[1::2] = values[1::2, ::-1].copy()
        return values.T if by_column else values

    def _time(self, prefix: str) -> int:
        date, time = self.get(f"{prefix}Date", int), self.get(f"{prefix}Time", int)
        parts = (date // 10000, date // 100 % 100, date % 100, time // 100, time % 100)
        return int(datetime(*parts, tzinfo=UTC).timestamp())

    def identify(self, address: tuple[int, int, int]) -> tuple[Kind, Record]:
        level_type, level = self.get("typeOfLevel", str), self.get("level", float, 0.0)
        level_type = level_type or f"level{self.get('levelType', int)}"
        if level_type in ("isobaricInPa", "isobaricInhPa"):
            level_type, level = "isobaricInhPa", level / (100 if level_type[-4:] == "InPa" else 1)
        keys = ["discipline", "parameterCategory", "parameterNumber"]
        keys = keys if self.get("edition") > 1 else ["table2Version", "indicatorOfParameter"]
        parameter = str(self.get("paramId", int) or "_".join(str(self.get(k, int)) for k in keys))
        data_type = self.get("dataType", str, "")
        kind = Kind(
            self.get("cfVarName", str) or self.get("shortName", str) or f"param{parameter}",
            level_type,
            self.get("stepType", str, ""),
            "fc" if data_type in ("cf", "pf") else data_type,  # A control is one of the members.
            parameter,
            self.grid(),
        )
        member, bits = self.get("number", int, 0), self.get("bitsPerValue", int, 0)
        bits = 32 * self.get("precision", int, 1) - 8 if "ieee" in self.get("packingType") else bits
        return kind, Record(
            self._time("data"), self._time("validity"), member, level, bits, address
        )

    def attributes(self) -> dict[str, Any]:
        attrs = {name: self.get(key) for name, key in _NAMED.items()}
        attrs |= {f"GRIB_{key}": self.get(key) for key in _KEPT}
        if self.get("NV", int) and self.get("typeOfLevel") == "hybrid":
            attrs["GRIB_pv"] = self.array("pv")
        return {name: value for name, value in attrs.items() if value is not None}


class GribFile(Container):
    """`memo` is the layout, which takes a pass over the whole file to find."""

    def __init__(self, path: str, label: str, layout: Layout | None) -> None:
        super().__init__(path, label)
        self.eccodes = optional_library("eccodes", "grib", label, "GRIB")
        self.file, self.memo = ByteRanges(path), layout

    @contextmanager
    def _decoded(self, message: bytes) -> Iterator[_Field]:
        with _LOCK:
            handle = self.eccodes.codes_new_from_message(message)
            try:
                yield _Field(self.eccodes, handle)
            finally:
                self.eccodes.codes_release(handle)

    def _message(self, address: Sequence[int]) -> bytes:
        start, length, number = address
        return grib_messages.fields(self.file.read(start, length).tobytes())[number]

    @property
    def layout(self) -> Layout:
        if self.memo is None:
            records: dict[Kind, list[Record]] = defaultdict(list)
            described, attrs = {}, dict[str, Any]()
            for start, message in grib_messages.messages(self.file):
                for number, part in enumerate(grib_messages.fields(message)):
                    with self._decoded(part) as field:
                        kind, record = field.identify((start, len(message), number))
                        if kind not in described:
                            described[kind] = field.attributes()
                            attrs["GRIB_centre"] = field.get("centre", str, "")
                            attrs["institution"] = field.get("centreDescription", str, "")
                    records[kind].append(record)
            self.memo = lay_out(records, described, attrs)
        layout: Layout = self.memo
        return layout

    def header(self, group: str = "") -> Header:
        return self.layout.header

    def fingerprint(self, variable: Variable) -> int:
        if variable.name in self.layout.positions:
            return zlib.crc32(repr(self.layout.positions[variable.name][0]).encode())
        return super().fingerprint(variable)

    def _read(self, variable: Variable) -> np.ndarray:
        if variable.name in self.layout.coordinates:
            return self.layout.coordinates[variable.name].copy()
        if variable.name in self.layout.addresses:
            places = np.ndindex(self.layout.addresses[variable.name].shape[:-1])
            return np.array([self._values(variable, at) for at in places]).reshape(variable.shape)
        grid, address = self.layout.positions[variable.name]
        key = variable.text("standard_name")
        with self._decoded(self._message(address)) as field:
            values = field.on_grid(field.array(f"{key}s"), grid.shape)
        if grid.is_regular:
            values = values[:, 0] if key == "latitude" else values[0]
        return values.copy()

    def loader(self, variable: Variable) -> ChunkLoader:
        if variable.name not in self.layout.addresses:
            return lambda index: self._read(variable)[region(variable, index)]
        outer = self.layout.addresses[variable.name].ndim - 1
        return lambda index: self._values(variable, index[:outer]).reshape(variable.granule)

    def _values(self, variable: Variable, at: Shape) -> np.ndarray:
        if variable.text("GRIB_gridType") == "sh":
            cause = f"'{variable.name}' is stored as spherical harmonics"
            raise InputError(self.label, cause, "Put it on a grid, as MARS's `grid` keyword does")
        address = self.layout.addresses[variable.name][at].tolist()
        if address[0] < 0:
            labels = [
                self.layout.coordinates[d][n] for d, n in zip(variable.dims, at, strict=False)
            ]
            where = [f"{dim} {one:g}" for dim, one in zip(variable.dims, labels, strict=False)]
            where[0] = str(np.datetime64(int(labels[0]), "s"))
            count = "no message" if address[0] == ABSENT else "more than one message"
            raise InputError(
                self.label,
                f"'{variable.name}' has {count} for {', '.join(where)}",
                "Give each time, member and level once; grib_copy -w picks messages out",
            )
        with self._decoded(self._message(address)) as field:
            self.eccodes.codes_set(field.handle, "missingValue", _MISSING)
            values = field.on_grid(field.array("values"), variable.shape[len(at) :], True)
        values[values == _MISSING] = np.nan
        return values.astype(variable.dtype, order="C")

    def close(self) -> None:
        self.file.close()
