"""A finished job's results, and their download by signed link."""

import logging
import time
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query
from fastapi.responses import FileResponse, JSONResponse, Response

from resmooth_service.api.context import JSON, Call, Caller, JobId
from resmooth_service.api.problems import Problem
from resmooth_service.logs import log
from resmooth_service.store.jobs import JobRow

router = APIRouter(tags=["Results"])
_ANY_FILE: dict[str, Any] = {"content": {"*/*": {}}}


def _result(job: JobRow) -> dict[str, Any]:
    if job.status == "failed":
        # Always 400: the Copernicus clients retry a 5xx for hours, and never show its reason.
        raise Problem(400, job.failure, job.message)
    if job.status == "dismissed":
        raise Problem(410, "result-gone", f"{job.message}. Submit the job again.")
    if job.status != "successful":
        raise Problem(404, "result-not-ready", f"The job is {job.status}. Poll its status.")
    return dict(job.result)


def _send(call: Call, job: JobRow, file: dict[str, Any]) -> FileResponse:
    path = call.store.folders.of(job.id, job.epoch) / file["name"]
    try:
        found = path.stat()
    except FileNotFoundError:
        found = None
    if found is None or found.st_size != file["size"]:
        log("result missing or damaged", logging.ERROR, job=job.id, path=path)
        raise Problem(410, "result-gone", "The file is no longer intact. Submit the job again.")
    response = FileResponse(path, media_type=file["type"], filename=file["name"], stat_result=found)
    response.chunk_size = 1 << 20
    return response


@router.get(
    "/jobs/{jobID}/results",
    responses={200: _ANY_FILE, 204: {"description": "Raw outputs, as Link headers"}},
)
def get_results(
    call: Caller,
    job_id: JobId,
    form: Annotated[
        Literal["document", "raw"] | None,
        Query(alias="response", description="Replaces the one that the job was submitted with"),
    ] = None,
) -> Response:
    """Each call signs the download links afresh."""
    job = call.own_job(job_id, whole=True)
    result = _result(job)
    links = {
        name: {
            "href": call.download_url(job, file["name"]),
            "type": file["type"],
            "title": file["name"],
            "file:size": file["size"],
        }
        for name, file in result["files"].items()
    } | {"summary": {"href": f"{call.root}/jobs/{job.id}/summary", "type": JSON}}
    modes = job.request["outputs"] or dict.fromkeys(links)
    modes = {name: mode for name, mode in modes.items() if name in links}

    if (form or job.request["response"]) == "document":
        # A file's value is its link, which is where the Copernicus clients look for it.
        values = links | {"summary": result["summary"]}
        return JSONResponse(
            {
                name: links[name] if mode == "reference" else {"value": values[name]}
                for name, mode in modes.items()
            }
        )
    if len(modes) == 1 and "reference" not in modes.values():
        file = result["files"].get(*modes)
        return _send(call, job, file) if file else JSONResponse(result["summary"])
    response = Response(status_code=204)
    for name in modes:
        href, media_type = links[name]["href"], links[name]["type"]
        response.headers.append(
            "Link", f'<{href}>; rel="item"; type="{media_type}"; title="{name}"'
        )
    return response


@router.get("/jobs/{jobID}/summary")
def get_summary(call: Caller, job_id: JobId) -> JSONResponse:
    """For `smooth` and `inspect`, what those commands print with --json."""
    return JSONResponse(_result(call.own_job(job_id, whole=True))["summary"])


@router.head("/downloads/{jobID}/{name}", include_in_schema=False)
@router.get(
    "/downloads/{jobID}/{name}",
    response_class=Response,
    responses={200: _ANY_FILE, 206: _ANY_FILE | {"description": "The range that was asked for"}},
)
def download(
    call: Caller,
    job_id: JobId,
    name: str,
    expires: Annotated[int, Query(ge=0, lt=2**40)] = 0,
    signature: str = "",
) -> Response:
    """A link from a job's results. It needs no token, and honours Range."""
    renew = "Get a new one from the job's results."
    if not call.service.signer.made(signature, job_id, name, expires):
        raise Problem(403, "invalid-link", f"This link is incomplete or was altered. {renew}")
    if expires < time.time():
        raise Problem(403, "expired-link", f"This link has expired. {renew}")
    job = call.store.jobs.get(job_id, whole=True)
    files = {file["name"]: file for file in _result(job)["files"].values()} if job else {}
    if job is None or name not in files:
        raise Problem(410, "result-gone", "The result was removed. Submit the job again.")
    return _send(call, job, files[name])
