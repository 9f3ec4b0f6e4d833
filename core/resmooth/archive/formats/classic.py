"""Classic NetCDF (CDF-1, CDF-2 and CDF-5).

The header is parsed here because netCDF-C opens a truncated file without complaint and returns
plausible values from it, and does not reveal the offsets that would show the truncation.
"""

import math
from typing import Any

import numpy as np

from resmooth.archive.formats.byte_ranges import ByteRanges
from resmooth.archive.formats.container import (
    GRANULE_BYTES,
    ChunkLoader,
    Container,
    Header,
    Variable,
    slab,
)
from resmooth.errors import InputError

_TYPES = dict(enumerate(["i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"], 1))


class _Cursor:
    def __init__(self, file: ByteRanges, size: int) -> None:
        self.file, self.size, self.data, self.at = file, size, b"", 0
        self.version = self.take(4)[3]

    def take(self, count: int) -> bytes:
        start, self.at = self.at, self.at + count + -count % 4
        if self.at > len(self.data):
            if self.at > self.size:
                raise EOFError("the file ends inside its header")
            self.data = self.file.read(0, min(self.size, max(2 * self.at, 16384))).tobytes()
        return self.data[start : start + count]

    def integer(self, width: int = 4) -> int:
        return int.from_bytes(self.take(width))

    def count(self) -> int:
        return self.integer(8 if self.version == 5 else 4)

    def entries(self) -> range:
        self.integer()  # The tag of the list; their order is fixed.
        return range(self.count())

    def name(self) -> str:
        name = self.take(self.count()).decode()
        if not name:
            raise ValueError("its header holds an empty name")
        return name

    def dtype(self) -> np.dtype[Any]:
        return np.dtype(">" + _TYPES[self.integer()])

    def attributes(self) -> dict[str, Any]:
        attrs: dict[str, Any] = {}
        for _ in self.entries():
            name, dtype = self.name(), self.dtype()
            raw = self.take(self.count() * dtype.itemsize)
            if dtype.kind == "S":
                attrs[name] = raw.decode(errors="replace").replace("\0", "")
            else:
                values = np.frombuffer(raw, dtype).astype(dtype.newbyteorder("="))
                attrs[name] = values[0] if values.size == 1 else values
        return attrs


class ClassicFile(Container):
    def __init__(self, path: str, label: str) -> None:
        super().__init__(path, label)
        self.file = ByteRanges(path)
        self.starts: dict[str, int] = {}
        self.strides: dict[str, int] = {}
        try:
            self._header = self._parse()
        except BaseException:
            self.file.close()
            raise

    def _parse(self) -> Header:
        size = self.file.size()
        cursor = _Cursor(self.file, size)
        records = cursor.count()
        dims = [(cursor.name(), cursor.count()) for _ in cursor.entries()]
        attrs = cursor.attributes()
        stored, record_bytes = [], {}
        for _ in cursor.entries():
            name = cursor.name()
            own = [dims[cursor.count()] for _ in range(cursor.count())]
            own_attrs, dtype = cursor.attributes(), cursor.dtype()
            cursor.count()  # The stored size overflows for large variables, so it is worked out.
            self.starts[name] = cursor.integer(4 if cursor.version == 1 else 8)
            stored.append((name, own, own_attrs, dtype.newbyteorder("=")))
            if own and own[0][1] == 0:
                record_bytes[name] = math.prod(n for _, n in own[1:]) * dtype.itemsize
        # Records are padded to four bytes, except where there is a single record variable.
        stride = sum(n + (-n % 4 if len(record_bytes) > 1 else 0) for n in record_bytes.values())
        self.strides = dict.fromkeys(record_bytes, stride)
        if stride and records in (2**32 - 1, 2**64 - 1):  # A streamed file leaves the count open.
            records = math.ceil((size - min(self.starts[name] for name in record_bytes)) / stride)

        variables, needed = {}, 0
        for name, own, own_attrs, dtype in stored:
            shape = tuple(length or records for _, length in own)
            granule, span = slab(shape, dtype.itemsize), math.prod(shape) * dtype.itemsize
            if name in record_bytes:
                granule = (max(1, min(granule[0], GRANULE_BYTES // stride)), *granule[1:])
                span = (records - 1) * stride + record_bytes[name]
            if 0 not in shape:
                needed = max(needed, self.starts[name] + span)
            variables[name] = Variable(
                name, tuple(dim for dim, _ in own), shape, dtype, own_attrs, granule
            )
        if size < needed:
            raise InputError(
                self.label,
                f"the file is truncated: it has {size:,} bytes and its header implies {needed:,}",
                "Copy or download it again",
            )
        unlimited = frozenset(name for name, length in dims if length == 0)
        return Header("NetCDF classic", variables, unlimited, attrs)

    def header(self, group: str = "") -> Header:
        return self._header

    def _read(self, variable: Variable) -> np.ndarray:
        start, stride = self.starts[variable.name], self.strides.get(variable.name, 0)
        dtype = variable.dtype.newbyteorder(">")
        rest = tuple(slice(0, size) for size in variable.shape)
        if not stride or not variable.shape[0]:
            return self.file.array(start, dtype, variable.shape, rest).astype(variable.dtype)
        values, step = np.empty(variable.shape, variable.dtype), variable.granule[0]
        for first in range(0, len(values), step):  # The other variables lie between its records.
            part = slice(first, min(first + step, len(values)))
            values[part] = self.file.array(start, dtype, variable.shape, (part, *rest[1:]), stride)
        return values

    def loader(self, variable: Variable) -> ChunkLoader:
        name, dtype = variable.name, variable.dtype.newbyteorder(">")
        return self.file.loader(variable, self.starts[name], dtype, self.strides.get(name, 0))

    def close(self) -> None:
        self.file.close()
