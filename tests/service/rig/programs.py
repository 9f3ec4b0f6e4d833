"""Programs in the background, and what tests need to wait for them."""

import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

BIN = Path(sys.executable).parent
CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-sync",
]


def wait_until(condition, what, seconds=60):
    """The condition's first true value. The time only bounds a test that would hang."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def require_program(name, *folders):
    path = os.pathsep.join([*map(str, folders), os.environ["PATH"], "/usr/sbin"])
    if found := shutil.which(name, path=path):
        return found
    reason = f"{name} is not installed; .ci/packages/service.txt lists the Debian packages"
    if os.environ.get("TESTS_MUST_NOT_SKIP_PROGRAMS"):
        pytest.fail(reason)
    pytest.skip(reason)


def clean_environment(**added):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("RESMOOTH_", "DASK_"))}
    path = f"{BIN}{os.pathsep}{os.environ['PATH']}"
    return inherited | {"PATH": path, "AWS_EC2_METADATA_DISABLED": "true"} | added


class Program:
    def __init__(self, command, log, environment=None, **options):
        self.log_file = Path(log)
        with open(log, "wb") as output:
            self.process = subprocess.Popen(
                list(map(str, command)),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=clean_environment(**environment or {}),
                start_new_session=True,
                **options,
            )

    @property
    def log(self):
        return self.log_file.read_text(errors="replace")

    def records(self, event):
        lines = [line for line in self.log.split("\n")[:-1] if line.startswith("{")]
        return [record for record in map(json.loads, lines) if record["event"] == event]

    def wait_for(self, text):
        def seen():
            ended = self.process.poll() is not None
            assert text in self.log or not ended, self.log
            return text in self.log

        wait_until(seen, f"{text!r} in {self.log_file}")
        return self

    def terminate(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.process.wait(60)

    def close(self):
        """Ends the process group that this program was started in."""
        if self.process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()
