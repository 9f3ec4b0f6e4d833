"""A crash of PostgreSQL, and 100 jobs while things are killed at random: `make test-faults`.

Each run draws a new seed and prints it. FAULT_SEED repeats the choices, though not their timing.
"""

import contextlib
import os
import random
import signal
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import httpx
import psutil

from helpers import oracle
from resmooth_service.store.database import OUTAGES
from service.rig.archives import (
    JOB,
    LONG_CYCLES,
    assert_right,
    read_values,
    right_cycles,
    write_cycles,
)
from service.rig.postgres import Postgres
from service.rig.programs import wait_until
from service.rig.service import Deployment, problem
from service.rig.watching import child_of, start_held, wait_for_end

JOBS, WORKERS, OWNERS, MOST_SECONDS = 100, 4, 4, 900


class Faults:
    def __init__(self, service, postgres):
        self.service, self.postgres = service, postgres
        self.workers = [service.worker() for _ in range(WORKERS)]

    def _busy_worker(self, dice):
        busy = [
            w for w in self.workers if len(w.records("job started")) > len(w.records("job ended"))
        ]
        return dice.choice(busy or self.workers)

    def _replace(self, dice, end):
        self.workers.remove(victim := self._busy_worker(dice))
        end(victim)
        self.workers.append(self.service.worker())

    def kill_worker(self, dice):
        self._replace(dice, lambda worker: worker.terminate(signal.SIGKILL))

    def kill_worker_and_children(self, dice):
        self._replace(dice, lambda worker: worker.close())

    def stop_worker(self, dice):
        self._replace(dice, lambda worker: worker.terminate())

    def kill_child(self, dice):
        worker = self._busy_worker(dice)
        computing = {record["pid"] for record in worker.records("job started")[-1:]}
        with contextlib.suppress(psutil.NoSuchProcess):
            for child in psutil.Process(worker.process.pid).children(recursive=True):
                if child.pid in computing:
                    child.kill()

    def kill_api(self, _):
        self.service.api.terminate(signal.SIGKILL)
        self.service.serve("--no-worker")

    def crash_database(self, _):
        for worker in self.workers:  # One that starts with no database exits, to be restarted.
            worker.wait_for("worker started")
        self.postgres.crash()
        self.postgres.start()


def submit_until_accepted(user, number, inputs):
    def accepted():
        with contextlib.suppress(httpx.TransportError):
            response = user.execute(inputs, headers={"Idempotency-Key": str(number)})
            assert response.status_code in (201, 503), response.text
            return response.json().get("jobID")
        return None

    time.sleep(0.2)  # Spread out, so that faults strike submissions too.
    return wait_until(accepted, "the API to come back")


def is_finished(service):
    with contextlib.suppress(*OUTAGES):
        counts = service.store.jobs.census()[0]
        return counts["successful"] + counts["failed"] >= JOBS
    return False


def test_every_job_finishes_once_and_right(tmp_path):
    seed = int(os.environ.get("FAULT_SEED") or random.randrange(10**6))
    print(f"\nFAULT_SEED={seed}")
    dice, sizes = random.Random(seed), (20, 100, LONG_CYCLES)
    for size in sizes:
        write_cycles(tmp_path / f"data/{size}", size)
    wanted = [(dice.choice(sizes), (number + 0.5) / JOBS) for number in range(JOBS)]
    settings = {"lease": "3s", "retry_delay": "10ms", "max_attempts": 50, "rate_limit": 10_000}

    with (
        contextlib.closing(Postgres()) as postgres,
        Deployment(
            tmp_path / "data", tmp_path, database_url=postgres.new_database(), **settings
        ) as service,
        ThreadPoolExecutor(1) as submitter,
    ):
        owners = [service.user() for _ in range(OWNERS)]
        users = [owners[number % OWNERS] for number in range(JOBS)]
        service.serve("--no-worker")
        faults, struck = Faults(service, postgres), Counter()
        submitted = [
            submitter.submit(
                submit_until_accepted,
                users[number],
                number,
                {"analysis": f"{size}/an*.nc", "increments": f"{size}/inc*.nc", "gamma": gamma},
            )
            for number, (size, gamma) in enumerate(wanted)
        ]
        kinds, deck = [name for name in vars(Faults) if not name.startswith("_")], []
        deadline = time.monotonic() + MOST_SECONDS
        while not is_finished(service):
            assert time.monotonic() < deadline, service.store.jobs.census()
            time.sleep(dice.uniform(0.5, 3))
            deck = deck or dice.sample(kinds, len(kinds))
            getattr(faults, kind := deck.pop())(dice)
            struck[kind] += 1

        resumed = reused = 0
        for user, future, (size, gamma) in zip(users, submitted, wanted, strict=True):
            job = future.result()
            oracle.assert_close(read_values(user.download(job)), right_cycles(size, gamma))
            log = user.log(job)
            assert (log.count("Accepted"), log.count("Finished"), log[-1]) == (1, 1, "Finished")
            service.store.tidy(job)
            assert len(list(service.files_of(job).glob("*/smoothed.nc"))) == 1
            resumed += "Resumed" in log
            reused += user.summary(job)["tasks_reused"] > 0
        assert sum(service.store.jobs.census()[0].values()) == JOBS
    print(f"{JOBS} right; {resumed} were interrupted, {reused} reused tasks; {dict(struck)}")
    assert set(struck) == set(kinds) and resumed > 0


def test_jobs_survive_a_crash_of_the_database_and_of_the_api(data, held, short, tmp_path):
    with (
        contextlib.closing(Postgres()) as postgres,
        Deployment(data, tmp_path, database_url=postgres.new_database()) as service,
    ):
        service.settings |= {"allow_urls": held.url, "rate_limit": 10_000}
        worker, user = service.worker(lease="2s"), service.user()
        service.serve("--no-worker")
        running = start_held(service, user, held, short[0])
        waiting = user.submit(JOB)
        postgres.crash()
        assert "127.0.0.1" not in problem(user.get("/jobs"), 503, "jobs are safe")["detail"]
        assert (user.get("/health").status_code, user.get("/ready").status_code) == (200, 503)
        wait_for_end(child_of(worker, running))  # It outlives no lease.
        held.release()
        postgres.start()
        link = user.link(waiting)
        service.api.terminate(signal.SIGKILL)
        service.serve("--no-worker")
        oracle.assert_close(read_values(user.download(running)), short[1])
        assert_right(user.download(waiting))
        assert user.get(link).status_code == 200
        assert postgres.password not in worker.log
