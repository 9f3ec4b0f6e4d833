"""Latency of status polls on loopback while a job computes: `make benchmark-service`.

Each client is another owner with a job and a connection of its own, and polls as cdsapi does,
with the log and the request. The server is `resmooth serve` with its embedded worker.
"""

import argparse
import asyncio
import contextlib
import json
import os
import platform
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import aiohttp
import netCDF4
import numpy as np

from resmooth_service.settings import Settings
from resmooth_service.store.store import Store

TARGET_MILLISECONDS = 250
CYCLES, SHAPE = 48, (16, 332, 362)
JOB = {"analysis": "an.nc", "increments": "inc.nc", "gamma": 0.7}


def write_archive(folder: Path) -> None:
    field = np.random.default_rng(0).standard_normal(SHAPE, dtype="f4").cumsum(-1)
    for name, scale in (("an", 1), ("inc", 0.01)):
        with netCDF4.Dataset(folder / f"{name}.nc", "w") as file:
            for dim, size in zip(("time", "z", "y", "x"), (CYCLES, *SHAPE), strict=True):
                file.createDimension(dim, size)
            file.createVariable("time", "f8", ("time",))[:] = np.arange(CYCLES)
            file["time"].units = "days since 2020-01-01"
            packing = {"zlib": True, "complevel": 1, "chunksizes": (1, 1, *SHAPE[1:])}
            values = file.createVariable("temp", "f4", tuple(file.dimensions), **packing)
            for cycle in range(CYCLES):
                values[cycle] = scale * np.cos(cycle) * field


@contextlib.contextmanager
def serving(
    folder: Path, database_url: str | None, clients: int
) -> Iterator[tuple[str, list[str]]]:
    options = {"data": folder, "state": folder / "state", "database_url": database_url}
    with contextlib.closing(Store(Settings.parse(**options))) as store:
        tokens = [store.tokens.create(f"benchmark-{number}") for number in range(clients + 1)]
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items() if value]
    # Unpaused, a client asks more often than an owner normally may.
    command = [sys.executable, "-m", "resmooth", "serve", "--port=0", "--rate-limit=10000", *flags]
    with (
        open(folder / "log", "w") as log,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, text=True) as server,
    ):
        try:
            yield server.stdout.readline().split()[-1], tokens
        finally:
            server.terminate()


class Client:
    def __init__(self, session: aiohttp.ClientSession, token: str) -> None:
        self.session, self.headers = session, {"PRIVATE-TOKEN": token}

    async def ask(self, method: str, path: str, **options: Any) -> Any:
        async with self.session.request(method, path, headers=self.headers, **options) as response:
            response.raise_for_status()
            return await response.json()

    async def submit(self, process: str) -> str:
        status = await self.ask("POST", f"/processes/{process}/execution", json={"inputs": JOB})
        return f"/jobs/{status['jobID']}"

    async def wait_while(self, job: str, *statuses: str) -> str:
        while (status := (await self.ask("GET", job))["status"]) in statuses:
            await asyncio.sleep(0.2)
        return status

    async def poll(self, job: str, until: float, pause: float) -> list[float]:
        """Paced polls count from when they were due, so a stall cannot hide the ones it delays."""
        latencies, due = [], time.perf_counter() + random.uniform(0, pause)
        while due < until:
            await asyncio.sleep(due - time.perf_counter())
            await self.ask("GET", f"{job}?log=true&request=true")
            latencies.append(time.perf_counter() - due)
            due = due + pause if pause else time.perf_counter()
        return latencies

    async def keep_computing(self, endings: Counter[str], started: asyncio.Event) -> None:
        """A second job always waits, so that the worker is never idle."""
        job = await self.submit("smooth")
        await self.wait_while(job, "accepted")
        started.set()
        while True:
            following = await self.submit("smooth")
            endings[await self.wait_while(job, "accepted", "running")] += 1
            await self.ask("DELETE", job)
            job = following


async def measure(url: str, tokens: list[str], seconds: float) -> list[dict[str, Any]]:
    async with aiohttp.ClientSession(url, connector=aiohttp.TCPConnector(limit=0)) as session:
        busy, *clients = (Client(session, token) for token in tokens)
        jobs = {client: await client.submit("inspect") for client in clients}
        for client, job in jobs.items():
            await client.wait_while(job, "accepted", "running")
        endings: Counter[str] = Counter()
        computing = asyncio.create_task(busy.keep_computing(endings, started := asyncio.Event()))
        await asyncio.wait_for(started.wait(), 60)
        rows = []
        for pause in (1.0, 0.25, 0.0):
            endings.clear()
            until = time.perf_counter() + seconds
            polls = (client.poll(job, until, pause) for client, job in jobs.items())
            latencies = 1000 * np.concatenate(await asyncio.gather(*polls))
            if computing.done() or set(endings) - {"successful"}:
                sys.exit(f"error: the background jobs did not go on: {endings}, {computing}")
            points = np.percentile(latencies, [50, 99, 100]).round(1).tolist()
            rows.append(
                {"poll_every_s": pause, "requests_per_s": round(latencies.size / seconds)}
                | dict(zip(("p50_ms", "p99_ms", "max_ms"), points, strict=True))
                | {"jobs_finished": endings["successful"]}
            )
        computing.cancel()
        return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clients", type=int, default=50)
    parser.add_argument("--seconds", type=float, default=20, help="at each rate of polling")
    parser.add_argument("--database-url", help="a PostgreSQL database to spare; default SQLite")
    options = parser.parse_args()
    print(
        f"{os.cpu_count()} {platform.machine()} cores, load {os.getloadavg()[0]:.1f} at the start"
    )
    with tempfile.TemporaryDirectory() as folder:
        write_archive(Path(folder))
        with serving(Path(folder), options.database_url, options.clients) as (url, tokens):
            rows = asyncio.run(measure(url, tokens, options.seconds))
    print(*map(json.dumps, rows), sep="\n")
    if max(row["p99_ms"] for row in rows) >= TARGET_MILLISECONDS:
        sys.exit(f"The 99th percentile is not under {TARGET_MILLISECONDS} ms at every rate")


if __name__ == "__main__":
    main()
