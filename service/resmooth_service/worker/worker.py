"""Takes jobs from the queue, one after another, until it is told to stop."""

import logging
import threading
import time
from collections.abc import Collection

from resmooth_service.logs import log
from resmooth_service.processes import PROCESSES
from resmooth_service.settings import Settings
from resmooth_service.store.database import OUTAGES, describe_outage
from resmooth_service.store.queue import Lease
from resmooth_service.store.store import Store
from resmooth_service.worker.attempt import Attempt, warm_up
from resmooth_service.worker.outcome import Outcome

_IDLE_SECONDS = 0.25
_OUTAGE_SECONDS = 1.0


class Worker:
    """It has two lanes, so that a check of a job never waits for hours behind a long run."""

    def __init__(self, settings: Settings, store: Store, stopping: threading.Event) -> None:
        self.settings, self.store, self.stopping = settings, store, stopping

    def run(self) -> None:
        warm_up()
        lanes = [
            threading.Thread(
                target=self._serve_lane,
                args=([one.id for one in PROCESSES.values() if one.quick == quick],),
            )
            for quick in (False, True)
        ]
        for lane in lanes:
            lane.start()
        log("worker started", cluster=bool(self.settings.scheduler))
        for lane in lanes:
            lane.join()
        log("worker stopped")

    def _serve_lane(self, processes: Collection[str]) -> None:
        while not self.stopping.is_set():
            try:
                asked_at = time.monotonic()
                if lease := self.store.queue.claim(processes):
                    self._work(lease, asked_at)
                else:
                    self.stopping.wait(_IDLE_SECONDS)
            except OUTAGES as error:
                self._wait_out(error)
            except Exception:
                log("worker error", logging.ERROR, traceback=True)
                self.stopping.wait(_OUTAGE_SECONDS)

    def _work(self, lease: Lease, claimed_at: float) -> None:
        try:
            outcome = Attempt(self.settings, self.store, lease, claimed_at).run(self.stopping)
        except Exception:
            log("job could not be run", logging.ERROR, traceback=True, job=lease.job)
            outcome = Outcome("crashed", "Its worker could not run it")
        if outcome.kind != "done":
            self.store.folders.set_aside(lease.job, lease.epoch)
        while True:
            try:
                held = self._record(lease, outcome)
                break
            except OUTAGES as error:
                if self.stopping.is_set():
                    raise  # The lease will lapse, and the next holder finds the work.
                self._wait_out(error)
        ending = outcome.kind if held else "lost"
        log("job ended", job=lease.job, outcome=ending, cause=outcome.message or None)
        self.store.tidy(lease.job)

    def _record(self, lease: Lease, outcome: Outcome) -> bool:
        queue = self.store.queue
        match outcome.kind:
            case "done":
                warnings = outcome.result["summary"].get("warnings", ())
                return queue.succeed(lease, outcome.result, warnings)
            case "failed":
                return queue.fail(lease, outcome.failure, outcome.message)
            case "crashed":
                return queue.retry(lease, outcome.message)
            case "interrupted":
                return queue.hand_back(lease, outcome.message)
        return False

    def _wait_out(self, error: Exception) -> None:
        log("database unavailable", logging.WARNING, cause=describe_outage(error))
        self.stopping.wait(_OUTAGE_SECONDS)
