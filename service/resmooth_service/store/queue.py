"""Jobs as workers see them: leased, renewed, and ended only by the lease's present holder."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from resmooth.errors import counted
from resmooth_service.settings import Settings
from resmooth_service.store.database import Database
from resmooth_service.store.jobs import record_event
from resmooth_service.store.schema import NOW, jobs, owners

_RUNNING = jobs.c.status == "running"
_LAPSED = _RUNNING & (jobs.c.lease_expires < NOW)


@dataclass(frozen=True)
class Lease:
    job: str
    epoch: int
    attempt: int
    process: str
    inputs: dict[str, Any]
    seconds_used: float
    """By earlier holders, towards the time limit."""


def _held(lease: Lease) -> sa.ColumnElement[bool]:
    return _RUNNING & (jobs.c.id == lease.job) & (jobs.c.epoch == lease.epoch)


class Queue:
    """Each method that takes a lease returns False, and changes nothing, if the lease is lost."""

    def __init__(self, database: Database, settings: Settings) -> None:
        self.database, self.settings = database, settings

    def claim(self, processes: Collection[str]) -> Lease | None:
        """The oldest job of the owner with the fewest running; equal owners take turns."""
        ready = sa.and_(
            jobs.c.status == "accepted", jobs.c.not_before <= NOW, jobs.c.process.in_(processes)
        )
        # Idle workers ask often, and this way take no lock.
        if not self.database.read(sa.select(jobs.c.id).where(ready | _LAPSED).limit(1)):
            return None
        self.recover()
        other = jobs.alias()
        running = sa.select(sa.func.count()).where(
            other.c.status == "running", other.c.owner == jobs.c.owner
        )
        fairest = (
            sa.select(jobs.c.id)
            .join(owners)
            .where(ready)
            .order_by(running.scalar_subquery(), owners.c.turn, jobs.c.number)
            .limit(1)
        )
        taken = {
            "status": "running",
            "message": "Starting",
            "epoch": jobs.c.epoch + 1,
            "attempts": jobs.c.attempts + 1,
            "lease_expires": NOW + self.settings.lease,
            "started": sa.func.coalesce(jobs.c.started, NOW),
            "updated": NOW,
        }
        with self.database.writing(alone="queue") as connection:
            change = jobs.update().where(jobs.c.id == connection.scalar(fairest), ready)
            if (job := connection.execute(change.values(taken).returning(jobs)).first()) is None:
                return None
            turn = connection.execute(sa.select(sa.func.max(owners.c.turn))).scalar_one() + 1
            connection.execute(owners.update().where(owners.c.name == job.owner).values(turn=turn))
            record_event(connection, job.id, "Started" if job.epoch == 1 else "Resumed")
        inputs = job.request["inputs"]
        return Lease(job.id, job.epoch, job.attempts, job.process, inputs, job.seconds_used)

    def recover(self) -> None:
        """Take jobs away from workers that have fallen silent."""
        for job in self.database.read(sa.select(jobs.c.id, jobs.c.attempts).where(_LAPSED)):
            which = _LAPSED & (jobs.c.id == job.id) & (jobs.c.attempts == job.attempts)
            self._try_again(which, job.attempts, "Its worker stopped answering", delay=0)

    def renew(self, lease: Lease, seconds_used: float, progress: int | None, message: str) -> bool:
        values = {
            "lease_expires": NOW + self.settings.lease,
            "seconds_used": seconds_used,
            "progress": jobs.c.progress if progress is None else progress,
            "message": message,
        }
        return self._change(_held(lease), values)

    def succeed(self, lease: Lease, result: dict[str, Any], warnings: Iterable[str] = ()) -> bool:
        """This is what publishes a result: until it commits, no link leads to the files."""
        values = self._ended("successful", "Finished") | {"result": result, "progress": 100}
        entries = [*(("warning", text) for text in warnings), ("info", "Finished")]
        return self._change(_held(lease), values, *entries)

    def fail(self, lease: Lease, failure: str, message: str) -> bool:
        """For what another attempt would not mend."""
        return self._fail(_held(lease), failure, message)

    def retry(self, lease: Lease, cause: str) -> bool:
        delay = self.settings.retry_delay * lease.attempt
        return self._try_again(_held(lease), lease.attempt, cause, delay)

    def hand_back(self, lease: Lease, cause: str) -> bool:
        """The job did nothing wrong, so this attempt does not count."""
        message = f"{cause}; waiting to be resumed"
        values = {"status": "accepted", "message": message, "attempts": jobs.c.attempts - 1}
        return self._change(_held(lease), values, ("info", message))

    def _try_again(self, which: Any, attempts: int, cause: str, delay: float) -> bool:
        if attempts >= self.settings.max_attempts:
            message = (
                f"{cause}. Given up after {counted(attempts, 'attempt')}. "
                "Tell the service's operator, whose log has more"
            )
            return self._fail(which, "attempts-exhausted", message)
        message = f"{cause}; waiting for attempt {attempts + 1} of {self.settings.max_attempts}"
        values = {"status": "accepted", "message": message, "not_before": NOW + delay}
        return self._change(which, values, ("warning", message))

    def _fail(self, which: Any, failure: str, message: str) -> bool:
        values = self._ended("failed", message) | {"failure": failure}
        return self._change(which, values, ("error", message))

    def _ended(self, status: str, message: str) -> dict[str, Any]:
        expires = NOW + self.settings.keep_results
        return {"status": status, "message": message, "finished": NOW, "expires": expires}

    def _change(self, which: Any, values: dict[str, Any], *entries: tuple[str, str]) -> bool:
        change = jobs.update().where(which).values(values | {"updated": NOW}).returning(jobs.c.id)
        with self.database.writing() as connection:
            if (job_id := connection.scalar(change)) is None:
                return False
            for level, message in entries:
                record_event(connection, job_id, message, level)
        return True
