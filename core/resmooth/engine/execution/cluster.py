"""Connects to a Dask scheduler, and follows a graph on it."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from resmooth import storage
from resmooth.archive.archive import Archive
from resmooth.engine.planning.planner import Resources
from resmooth.errors import InputError
from resmooth.output.staging import Workspace
from resmooth.version import __version__

_CONNECT_SECONDS = 10
_UNLIMITED_WORKER_MEMORY = 4_000_000_000


@contextmanager
def connect(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            address, "dask.distributed is not installed", "Install resmooth's `cluster` extra"
        ) from None
    try:
        where = {
            "scheduler_file"
            if address.endswith(".json") and storage.exists(address)
            else "address": address
        }
        client = Client(**where, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"no Dask scheduler answers at {address} ({error}). Check the address, and that it "
            "is running"
        ) from None
    with client, client.as_current():
        yield client


def cluster_resources(client: Any, workers: int | None) -> Resources:
    """`workers` is for a cluster that is still growing, as one on a batch queue is."""
    present = client.scheduler_info(n_workers=-1)["workers"].values()
    threads = sum(worker["nthreads"] for worker in present)
    shares = [
        worker["memory_limit"] // worker["nthreads"] for worker in present if worker["memory_limit"]
    ]
    return Resources(
        workers or max(threads, 1), min(shares, default=_UNLIMITED_WORKER_MEMORY), on_cluster=True
    )


def require_shared_view(client: Any, archive: Archive, workspace: Workspace) -> None:
    """Workers must run this version, and see the same inputs and output as the caller."""
    inputs = [archive.files[0], *archive.assimilated[:1]]
    paths = [*(one.path for one in inputs), f"{workspace.root}/attempt"]

    def look() -> tuple[str | None, list[bool]]:
        try:
            import resmooth.storage
        except ImportError:
            return None, []
        return resmooth.__version__, [resmooth.storage.exists(path) for path in paths]

    for worker, (version, visible) in client.run(look, on_error="ignore").items():
        if version != __version__:
            raise InputError(
                worker,
                f"this Dask worker has resmooth {version or 'nowhere'}, not {__version__}",
                "Install the same version on every worker",
            )
        for what, seen in zip(
            (*(one.label for one in inputs), "the output's folder"), visible, strict=True
        ):
            if not seen:
                raise InputError(
                    worker,
                    f"this Dask worker cannot see {what}",
                    "Keep inputs and output on storage that all workers share, under the same "
                    "paths",
                )


def wait_for(
    client: Any, graph: dict[str, Any], items: dict[str, int], advanced: Callable[[int], None]
) -> None:
    from distributed import wait

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # It holds the plan, once.
        pending = set(client.get(graph, list(items), sync=False))
    every = list(pending)
    try:
        while pending:
            try:
                finished, pending = wait(pending, timeout=1, return_when="FIRST_COMPLETED")
            except TimeoutError:
                finished = set()
            for future in finished:
                future.result()
            advanced(sum(items[future.key] for future in finished))
    finally:
        client.cancel(every)
