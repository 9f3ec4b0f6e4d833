"""Where a Zarr hierarchy's keys are kept: in a folder, or listed by a zip or by references."""

import zipfile
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing
from typing import Any

from zarr.core.buffer.cpu import Buffer
from zarr.storage import MemoryStore

from resmooth import limits, storage
from resmooth.archive.formats.byte_ranges import ByteRanges
from resmooth.archive.formats.opening import ZARR_MARKERS
from resmooth.errors import InputError, listing


class Keys(ABC):
    memo: Any = None

    @property
    @abstractmethod
    def store(self) -> Any:
        """As zarr-python takes it."""

    @abstractmethod
    def read(self, key: str, start: int | None = None, size: int | None = None) -> bytes | None:
        """As `storage.read`."""

    @abstractmethod
    def names_in(self, group: str) -> Iterable[str]: ...

    def attributes(self, stored: dict[str, Any]) -> dict[str, Any]:
        """An array's, as its author meant them."""
        return stored

    def refers_to(self) -> list[str]:
        return []

    def close(self) -> None:  # noqa: B027
        """Most hold no file open."""


class FolderKeys(Keys):
    def __init__(self, path: str) -> None:
        self.path = path

    @property
    def store(self) -> Any:
        return self.path

    def read(self, key: str, start: int | None = None, size: int | None = None) -> bytes | None:
        return storage.read(f"{self.path}/{key}", start, size)

    def names_in(self, group: str) -> Iterable[str]:
        return storage.names_in(f"{self.path}/{group}".rstrip("/"))


class ListedKeys(Keys):
    """Those of an index that is held in memory."""

    def __init__(self, keys: Iterable[str]) -> None:
        self.nodes = [key for key in keys if key.rpartition("/")[2] in ZARR_MARKERS]

    @property
    def store(self) -> Any:
        return MemoryStore(_Buffers(self), read_only=True)  # type: ignore[arg-type]

    def names_in(self, group: str) -> Iterable[str]:
        prefix = f"{group}/".lstrip("/")
        return {key[len(prefix) :].split("/")[0] for key in self.nodes if key.startswith(prefix)}


class _Buffers(Mapping[str, Buffer]):
    """Lists only metadata, which is all that zarr-python looks for."""

    def __init__(self, listed: ListedKeys) -> None:
        self.listed = listed

    def __getitem__(self, key: str) -> Buffer:
        if (data := self.listed.read(key)) is None:
            raise KeyError(key)
        return Buffer.from_bytes(data)

    def __iter__(self) -> Iterator[str]:
        return iter(self.listed.nodes)

    def __len__(self) -> int:
        return len(self.listed.nodes)


class ZipKeys(ListedKeys):
    """`memo` is the store's folder within the zip."""

    def __init__(self, path: str, label: str, folder: str | None) -> None:
        with ExitStack() as stack:
            self.ranges = stack.enter_context(closing(ByteRanges(path)))
            file: Any = path
            if storage.is_url(path):
                file = stack.enter_context(storage.filesystem(path).open(path, block_size=1 << 18))
            self.zip = stack.enter_context(zipfile.ZipFile(file))
            # Of two members with one name the later counts: that is how Zarr updates a zip.
            members = {one.filename.removeprefix("./"): one for one in self.zip.infolist()}
            super().__init__(members)
            if not self.nodes:
                cause = "this is a zip archive with no Zarr store in it"
                raise InputError(label, cause, "Unzip it and give the files inside")
            # A store is often zipped along with its folder.
            folders = {key[: key.rfind("/") + 1] for key in self.nodes}
            depth = min(one.count("/") for one in folders)
            tops = sorted(one for one in folders if one.count("/") == depth)
            self.memo = root = folder or tops[0]
            if root not in folders or (not folder and len(tops) > 1):
                cause = f"the stores in it are {listing(one or '/' for one in tops)}"
                raise InputError(label, cause, f"Name one, as in 'zip://{tops[0]}::{label}'")
            self.nodes = [key.removeprefix(root) for key in self.nodes if key.startswith(root)]
            self.members, self._open = members, stack.pop_all()

    def read(self, key: str, start: int | None = None, size: int | None = None) -> bytes | None:
        if (member := self.members.get(self.memo + key)) is None:
            return None
        first = (start or 0) % max(member.file_size, 1)
        if size is not None and member.compress_type == zipfile.ZIP_STORED:
            # zipfile would read a shard from its start to reach a chunk.
            name, extra = self.ranges.read(member.header_offset + 26, 4).view("<u2").tolist()
            return self.ranges.read(
                member.header_offset + 30 + name + extra + first, size
            ).tobytes()
        if member.file_size > limits.CHUNK_BYTES:
            raise ValueError(f"its member {key} unpacks to more than the limit for a chunk")
        return self.zip.read(member)[first:][:size]

    def close(self) -> None:
        self._open.close()
