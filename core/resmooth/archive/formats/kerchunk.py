"""Kerchunk's references: a Zarr store whose chunks are byte ranges of other files.

fsspec's reader is not used, since what is followed must be exactly what was listed and admitted,
and a file that has gone must not read as fill values.
"""

import base64
import functools
import io
import itertools
import json
import math
import os
import re
from typing import Any

from resmooth import storage
from resmooth.archive.conventions.decoding import numbers
from resmooth.archive.formats.opening import optional_library
from resmooth.archive.formats.zarr_keys import ListedKeys
from resmooth.errors import InputError, Unavailable

_IN_FULL = "Write the references out in full, as JSON of version 0 or 1"


class References(ListedKeys):
    def __init__(self, path: str, label: str, working_folder: str | None) -> None:
        self.label, self.memo = label, working_folder or os.getcwd()
        is_folder = storage.is_folder(path)
        stamp = tuple(storage.walk(path)) if is_folder else storage.stamp(path)
        self.references = (_from_parquet if is_folder else _from_json)(path, label, stamp)
        self._locate = functools.cache(functools.partial(_locate, path, label, self.memo))
        super().__init__(self.references)

    def refers_to(self) -> list[str]:
        named = {one[0] for one in self.references.values() if isinstance(one, list)}
        return sorted(set(map(self._locate, named)))

    def attributes(self, stored: dict[str, Any]) -> dict[str, Any]:
        """Kerchunk turns classic NetCDF's numbers into text, and a range would then be misread."""
        attrs = dict(stored)
        for key in ("valid_range", "valid_min", "valid_max"):
            if isinstance(text := attrs.get(key), str):
                kind = int if re.fullmatch(r"[-\d\s\[\]]+", text) else float
                ends = [kind(one) for one in numbers(text.strip("[]"))]
                attrs[key] = ends[0] if len(ends) == 1 else ends or text
        return attrs

    def read(self, key: str, start: int | None = None, size: int | None = None) -> bytes | None:
        if (reference := self.references.get(key)) is None:
            return None
        if isinstance(reference, list):
            data = self._fetch(*reference)
        elif not isinstance(reference, str):
            data = json.dumps(reference).encode()
        elif reference.startswith("base64:"):
            data = base64.b64decode(reference.removeprefix("base64:"))
        else:
            data = reference.encode()
        return data[start:][:size]

    def _fetch(self, name: str, start: int | None = None, size: int | None = None) -> bytes:
        shown = storage.without_secrets(name)
        if (data := storage.read(self._locate(name), start, size)) is None:
            raise Unavailable(self.label, f"it refers to {shown}, which is not there", "Restore it")
        if size is not None and len(data) != size:
            raise EOFError(f"{shown} ends before a chunk that is referred to")
        return data


@functools.lru_cache(maxsize=4)
def _from_json(path: str, label: str, stamp: object) -> dict[str, Any]:
    document = json.loads(storage.read(path) or b"")
    references, templates = document.get("refs", document), document.get("templates") or {}
    if document.get("gen"):
        raise InputError(label, "its references are generated, by `gen`", _IN_FULL)
    if ".zgroup" not in references and "zarr.json" not in references:
        cause = "this JSON is no set of kerchunk references to a Zarr group"
        raise InputError(label, cause, "Narrow the glob so that it is left out")
    for one in references.values():
        if isinstance(one, list) and "{{" in one[0]:
            one[0] = re.sub(r"{{\s*(\w+)\s*}}", lambda m: templates.get(m[1], m[0]), one[0])
            if "{{" in one[0]:
                raise InputError(label, "it has a template that is more than a name", _IN_FULL)
    return dict(references)


@functools.lru_cache(maxsize=4)
def _from_parquet(path: str, label: str, stamp: object) -> dict[str, Any]:
    """Each array has a table with a row for every chunk, in files of `record_size` rows."""
    parquet = optional_library("fastparquet", "parquet", label, "a set of references in Parquet")
    document = json.loads(storage.read(f"{path}/.zmetadata") or b"")
    references, rows = dict(document["metadata"]), document["record_size"]
    for key, array in document["metadata"].items():
        name, _, kind = key.rpartition("/")
        if kind != ".zarray":
            continue
        if ".." in name.split("/") or "::" in name:
            raise ValueError("an array's name leads out of it")
        array = json.loads(array) if isinstance(array, str) else array
        counts = [-(-n // step) for n, step in zip(array["shape"], array["chunks"], strict=True)]
        indices = itertools.product(*map(range, counts or [1]))
        for number in range(-(-math.prod(counts) // rows)):
            if (data := storage.read(f"{path}/{name}/refs.{number}.parq")) is None:
                cause = f"{name}/refs.{number}.parq is not there"
                raise Unavailable(label, cause, "Restore it, or write the references as JSON")
            table = parquet.ParquetFile(io.BytesIO(data)).to_pandas().to_dict("records")
            for index, row in zip(list(itertools.islice(indices, rows)), table, strict=False):
                chunk = f"{name}/{array.get('dimension_separator', '.').join(map(str, index))}"
                if isinstance(row.get("raw"), bytes):
                    references[chunk] = "base64:" + base64.b64encode(row["raw"]).decode()
                elif isinstance(row.get("path"), str):
                    span = [int(row["offset"]), int(row["size"])]
                    references[chunk] = [row["path"], *span * any(span)]
    return references


def _locate(path: str, label: str, working_folder: str, name: str) -> str:
    """Kerchunk means a relative name from the working folder, but such files move together."""
    if storage.is_url(name) or os.path.isabs(name := storage.local(name)):
        return storage.absolute(name)
    beside = storage.absolute(f"{path.rpartition('/')[0]}/{name}")
    if storage.is_url(path) or ".." in name.split("/"):
        return beside
    if not os.path.exists(here := os.path.normpath(f"{working_folder}/{name}")):
        return beside
    if os.path.exists(beside) and not os.path.samefile(here, beside):
        raise InputError(
            label,
            f"it refers to {name}, and there is one beside it and another in the working folder",
            "Make its references absolute, or run from its own folder",
        )
    return here
