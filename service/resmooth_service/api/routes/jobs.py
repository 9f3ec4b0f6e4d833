"""The job list, and each job's status, log and dismissal."""

from collections.abc import Collection
from typing import Annotated, Any, Literal

from fastapi import APIRouter, BackgroundTasks, Query
from fastapi.responses import JSONResponse

from resmooth.errors import listing
from resmooth_service.api import models
from resmooth_service.api.context import Call, Caller, JobId
from resmooth_service.api.problems import bad_request
from resmooth_service.api.status import status_info
from resmooth_service.logs import log
from resmooth_service.processes import PROCESSES
from resmooth_service.store.jobs import Selection
from resmooth_service.store.schema import STATUSES
from resmooth_service.timestamps import parse_time, rfc3339

router = APIRouter(tags=["Jobs"])

_LONGEST_PAGE = 10_000
_EACH = "Repeated, or separated by commas"
Seconds = Annotated[float | None, Query(ge=0, le=1e12, description="Seconds since it started")]


def _words(given: list[str] | None) -> set[str] | None:
    return None if given is None else {word for text in given for word in text.split(",")}


def _time(name: str, text: str) -> float:
    try:
        return parse_time(text)
    except (ValueError, OverflowError):
        raise bad_request(f"{name}: write a time like 2026-01-31T12:00:00Z.") from None


def _period(text: str | None) -> tuple[float | None, float | None]:
    if text is None:
        return None, None
    if "/" not in text:
        return (instant := _time("datetime", text)), instant
    low, high = (
        None if end in ("", "..") else _time("datetime", end) for end in text.split("/", 1)
    )
    if low is not None and high is not None and low > high:
        raise bad_request("datetime: the interval ends before it starts.")
    return low, high


def _statuses(given: list[str] | None) -> Collection[str] | None:
    # The Copernicus clients may ask for `rejected`. No job is: a bad one is refused at once.
    if (words := _words(given)) and not words <= {*STATUSES, "rejected"}:
        raise bad_request(f"status: choose from {listing(STATUSES)}.")
    return words


@router.get("/jobs", **models.answers(models.JobList))
def list_jobs(
    call: Caller,
    kinds: Annotated[list[str] | None, Query(alias="type", description=_EACH)] = None,
    processes: Annotated[list[str] | None, Query(alias="processID", description=_EACH)] = None,
    status: Annotated[list[str] | None, Query(description=_EACH)] = None,
    datetime: Annotated[
        str | None, Query(description="When it was created: a time, or START/END with .. for open")
    ] = None,
    minDuration: Seconds = None,
    maxDuration: Seconds = None,
    sortby: Literal["created", "-created"] = "-created",
    limit: Annotated[int, Query(ge=1, description=f"At most {_LONGEST_PAGE} are sent")] = 10,
    cursor: Annotated[int | None, Query(ge=0, lt=2**31, description="From a `next` link")] = None,
) -> JSONResponse:
    """The caller's own jobs."""
    limit, named = min(limit, _LONGEST_PAGE), _words(processes)
    if "process" not in (_words(kinds) or {"process"}):
        named = set()
    wanted = Selection(
        processes=None if named is None else named & set(PROCESSES),
        statuses=_statuses(status),
        created=_period(datetime),
        duration=(minDuration, maxDuration),
        newest_first=sortby == "-created",
        after=cursor,
        limit=limit + 1,
    )
    jobs = call.store.jobs.select(call.owner, wanted)
    following = {"cursor": jobs[limit - 1].number} if len(jobs) > limit else {}
    links = call.page_links("/jobs", **following)
    return JSONResponse({"jobs": [status_info(call, job) for job in jobs[:limit]], "links": links})


@router.get("/jobs/{jobID}", **models.answers(models.StatusInfo))
def get_status(
    call: Caller,
    job_id: JobId,
    with_log: Annotated[bool, Query(alias="log")] = False,
    with_request: Annotated[bool, Query(alias="request")] = False,
    since: Annotated[str | None, Query(alias="logStartTime")] = None,
) -> JSONResponse:
    job = call.own_job(job_id, whole=with_request)
    metadata: dict[str, Any] = {}
    if with_request:
        metadata["request"] = {"ids": job.request["inputs"]}
    if with_log:
        # Half a millisecond, so that rounding never repeats the entry that the client last saw.
        after = _time("logStartTime", since) + 0.0005 if since else 0.0
        metadata["log"] = [
            [rfc3339(event.time), f"{event.level.upper()}: {event.message}"]
            for event in call.store.jobs.events(job.id, after)
        ]
    return JSONResponse(status_info(call, job) | ({"metadata": metadata} if metadata else {}))


@router.get("/jobs/{jobID}/log", **models.answers(models.Log))
def get_log(call: Caller, job_id: JobId) -> JSONResponse:
    entries = [
        {"time": rfc3339(event.time), "level": event.level, "message": event.message}
        for event in call.store.jobs.events(call.own_job(job_id).id)
    ]
    return JSONResponse({"entries": entries})


@router.delete("/jobs/{jobID}", **models.answers(models.StatusInfo))
def dismiss_job(call: Caller, job_id: JobId, afterwards: BackgroundTasks) -> JSONResponse:
    """Stop a job, or remove its result."""
    return JSONResponse(dismiss(call, job_id, afterwards))


def dismiss(call: Call, job_id: str, afterwards: BackgroundTasks) -> dict[str, Any]:
    job = call.own_job(job_id)
    call.store.jobs.dismiss(job.id)
    log("job dismissed", job=job.id, owner=call.owner)
    dismissed = call.own_job(job_id)
    if job.status != "running":  # A running job's worker does this, once the writing has stopped.
        afterwards.add_task(call.store.folders.tidy, dismissed)
    return status_info(call, dismissed)
