"""The process that computes one job. It lives only as long as its worker keeps extending it."""

import errno
import json
import logging
import multiprocessing
import os
import signal
import tempfile
import threading
import time
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from resmooth import storage
from resmooth.errors import InputError
from resmooth_service.confinement import Confinement
from resmooth_service.logs import log, start_logging
from resmooth_service.processes import PROCESSES
from resmooth_service.processes.process import Task, sources_in, with_resources
from resmooth_service.settings import Settings
from resmooth_service.worker.outcome import RESULT_FORMAT, Outcome, presentable
from resmooth_service.worker.packing import flush, pack

LEASE_RAN_OUT = 75
"""The exit status of a child that its worker stopped extending."""
_RESULT_FILE = ".result.json"


class _Tether:
    """Deadlines on the monotonic clock come down the pipe; progress and the outcome go up."""

    def __init__(self, pipe: Connection, deadline: float) -> None:
        self.pipe, self.deadline = pipe, deadline
        self._sending, self._reported = threading.Lock(), ("", 0)
        threading.Thread(target=self._watch, daemon=True).start()

    def _watch(self) -> None:
        with suppress(EOFError, OSError):
            while self.pipe.poll(max(0.0, self.deadline - time.monotonic())):
                self.deadline = self.pipe.recv()
        os._exit(LEASE_RAN_OUT)  # At once: tidying up would be writing.

    def require_lease(self) -> None:
        while time.monotonic() > self.deadline:
            time.sleep(0.01)  # Until the watcher reads an extension, or ends the process.

    def progress(self, stage: str, done: int, total: int) -> None:
        self.require_lease()
        if (report := (stage, 100 * done // max(total, 1))) != self._reported:
            self._reported = report
            self.send(report)

    def send(self, message: Any) -> None:
        with self._sending:
            try:
                self.pipe.send(message)
            except OSError:
                os._exit(LEASE_RAN_OUT)


def main(
    pipe: Connection,
    deadline: float,
    settings: Settings,
    folder: Path,
    process: str,
    inputs: dict[str, Any],
) -> None:
    # Ctrl-C and service managers signal every process. The worker decides what becomes of us.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    # A library's locks then have no name, and a killed child leaves none behind in /dev/shm.
    multiprocessing.set_start_method("fork", force=True)
    os.nice(10)  # Requests and heartbeats on this machine come first.
    start_logging(settings.log_format)
    tether = _Tether(pipe, deadline)
    tether.require_lease()
    try:
        outcome = Outcome("done", result=_result(settings, folder, process, inputs, tether))
    except InputError as error:
        message = presentable(str(error), _private_folders(settings, folder))
        outcome = Outcome("failed", message, "input-refused")
    except Exception as error:
        log("job crashed", logging.ERROR, traceback=True, job=folder.parent.name)
        outcome = Outcome("crashed", _cause(error))
    tether.send(outcome)


def _result(
    settings: Settings, folder: Path, process: str, inputs: dict[str, Any], tether: _Tether
) -> dict[str, Any]:
    from resmooth_service.worker.admission import admit

    if (earlier := _earlier_result(folder)) is not None:
        return earlier
    for leftover in folder.glob("[!.]*"):
        # An output without its summary is made again, or its warnings would be lost.
        storage.remove(str(leftover))
    os.chdir(settings.data)
    # Unpacked inputs then count as the job's disk, and go when it does.
    (scratch := folder / ".scratch").mkdir(exist_ok=True)
    tempfile.tempdir = str(scratch)

    job, options = PROCESSES[process].parse(inputs)
    confinement = Confinement(settings)
    confinement.check_sources(sources_in(job, options))
    task = Task(
        job and with_resources(job, settings),
        options,
        folder,
        tether.progress,
        partial(admit, confinement),
        tether.require_lease,
    )
    product = PROCESSES[process].run(task)
    result = {
        "format": RESULT_FORMAT,
        "summary": presentable(product.summary, _private_folders(settings, folder)),
        "files": {name: pack(path, tether.progress) for name, path in product.files.items()},
    }
    tether.require_lease()
    storage.remove(str(scratch))
    storage.write(str(folder / _RESULT_FILE), json.dumps(result).encode(), str(folder))
    for path in (folder, folder.parent, folder.parent.parent):
        flush(path)
    return result


def _earlier_result(folder: Path) -> dict[str, Any] | None:
    """That of an attempt that finished, and whose worker died before it could say so."""
    with suppress(OSError, ValueError):
        result: dict[str, Any] = json.loads((folder / _RESULT_FILE).read_bytes())
        if result["format"] == RESULT_FORMAT and all(
            (folder / file["name"]).stat().st_size == file["size"]
            for file in result["files"].values()
        ):
            return result
    return None


def _private_folders(settings: Settings, folder: Path) -> dict[Path, str]:
    return {
        folder: "the job's folder",
        settings.state: "the service's folder",
        settings.data: "the data folder",
    }


def _cause(error: Exception) -> str:
    """Never the error's own text, which may name the server's files and hosts."""
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
        return "The service's disk is full"
    if isinstance(error, ConnectionError | TimeoutError):
        return "The cluster or a remote store did not answer"
    return f"The computation stopped with {type(error).__name__}"
