"""A job as an OGC status document."""

from typing import Any

from resmooth_service.api.context import REL, Call
from resmooth_service.store.jobs import JobRow
from resmooth_service.timestamps import rfc3339

_TIMES = ("created", "updated", "started", "finished", "expires")


def status_info(call: Call, job: JobRow) -> dict[str, Any]:
    here = f"/jobs/{job.id}"
    # The Copernicus clients need exactly one `self` and one `monitor`, ending in the job's id.
    links = [
        call.link(here, "self", "This job"),
        call.link(here, "monitor", "Its status"),
        call.link(f"{here}/log", "log", "Its log"),
    ]
    if job.status == "successful":
        links.append(call.link(f"{here}/results", f"{REL}/results", "Its results"))
        links.append(call.link(f"{here}/summary", "summary", "Its summary"))
    elif job.status == "failed":
        links.append(call.link(f"{here}/results", f"{REL}/exceptions", "Why it failed"))
    return {
        "type": "process",
        "jobID": job.id,
        "processID": job.process,
        "status": job.status,
        "message": job.message,
        "progress": job.progress,
        "attempts": job.attempts,
        **{name: rfc3339(time) for name in _TIMES if (time := getattr(job, name)) is not None},
        "links": links,
    }
