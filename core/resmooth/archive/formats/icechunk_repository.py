"""The tip of an Icechunk repository's main branch, locally or on S3."""

import os
import re
from collections.abc import Iterable
from typing import Any
from urllib.parse import unquote

from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

from resmooth import storage
from resmooth.archive.formats.opening import optional_library
from resmooth.archive.formats.zarr_keys import Keys
from resmooth.errors import InputError

_S3 = ("s3://", "s3a://")


class Repository(Keys):
    """`memo` is the snapshot, so that every reader sees the one that was planned for."""

    def __init__(self, path: str, label: str, snapshot: str | None) -> None:
        self.label = label
        icechunk = optional_library("icechunk", "icechunk", label, "an Icechunk repository")
        if icechunk.__version__.startswith("1.") and storage.exists(f"{path}/repo"):
            cause = "the repository has Icechunk's second format"
            raise InputError(label, cause, "Install icechunk 2, which needs Python 3.12")
        if path.startswith(_S3):
            bucket, _, prefix = path.partition("://")[2].partition("/")
            server, keys = _s3_settings(path)
            place = icechunk.s3_storage(bucket=bucket, prefix=prefix, **server, **keys)
        elif storage.is_url(path):
            cause = "Icechunk is read only from a file system or S3"
            raise InputError(label, cause, "Copy the repository there")
        else:
            if "ICECHUNK_LOG" not in os.environ:  # It warns of concurrent commits, even to readers.
                icechunk.set_logs_filter("error")
            place = icechunk.local_filesystem_storage(path)
        config = icechunk.Repository.fetch_config(place) or icechunk.RepositoryConfig.default()
        allowed: dict[str, Any] = {}
        # A repository does not get to choose the server that the user's keys are sent to.
        for prefix in config.virtual_chunk_containers or {}:
            if prefix.startswith("file:///"):
                store, allowed[prefix] = (
                    icechunk.local_filesystem_store(storage.local(prefix)),
                    None,
                )
            elif prefix.startswith("s3://"):
                server, keys = _s3_settings(prefix)
                store = icechunk.s3_store(**server, anonymous=keys.get("anonymous", False))
                allowed[prefix] = icechunk.s3_credentials(**keys)
            else:
                continue
            config.set_virtual_chunk_container(icechunk.VirtualChunkContainer(prefix, store))
        repository = icechunk.Repository.open(
            place, config, authorize_virtual_chunk_access=icechunk.containers_credentials(allowed)
        )
        self.memo = snapshot or repository.lookup_branch("main")
        self.session = repository.readonly_session(snapshot_id=self.memo)

    @property
    def store(self) -> Any:
        return self.session.store

    def refers_to(self) -> list[str]:
        locations = sorted(set(self.session.all_virtual_chunk_locations()))
        for one in locations:
            # With these, Icechunk and fsspec could take one URL for two files.
            if not re.fullmatch(r"(file:///|s3://)([^%?#\\\0-\x1f]|%20)+", one):
                raise InputError(
                    self.label,
                    "it has virtual chunks at a URL that is no plain file:// or s3:// one",
                    "Copy their values into the repository",
                )
        return [storage.absolute(unquote(one)) for one in locations]

    def read(self, key: str, start: int | None = None, size: int | None = None) -> bytes | None:
        part: Any = None
        if start is not None and size is not None:
            part = SuffixByteRequest(-start) if start < 0 else RangeByteRequest(start, start + size)
        found = sync(self.store.get(key, default_buffer_prototype(), part))
        return None if found is None else bytes(found.to_bytes())

    def names_in(self, group: str) -> Iterable[str]:
        return ()  # Only Zarr 2 is searched by name, and Icechunk holds none.


def _s3_settings(url: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The server and the keys that fsspec is set up with, so that both see the same store."""
    fs = storage.filesystem(url)
    endpoint = fs.endpoint_url or fs.client_kwargs.get("endpoint_url")
    endpoint = endpoint or os.getenv("AWS_ENDPOINT_URL_S3") or os.getenv("AWS_ENDPOINT_URL")
    server = {
        "region": fs.client_kwargs.get("region_name") or ("us-east-1" if endpoint else None),
        "endpoint_url": endpoint,
        "allow_http": bool(endpoint and endpoint.startswith("http://")),
        "force_path_style": bool(endpoint),
    }
    if fs.key and not fs.anon:
        keys = {"access_key_id": fs.key, "secret_access_key": fs.secret, "session_token": fs.token}
        return server, keys
    return server, {"anonymous" if fs.anon else "from_env": True}
