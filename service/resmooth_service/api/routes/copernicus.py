"""What the Copernicus clients ask for beyond OGC API - Processes."""

from typing import Any

from fastapi import APIRouter, BackgroundTasks
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import JSONResponse

from resmooth_service.api.context import Caller, JobId
from resmooth_service.api.problems import bad_request
from resmooth_service.api.routes.jobs import dismiss
from resmooth_service.api.status import status_info
from resmooth_service.api.strict_json import parse_json

router = APIRouter(tags=["Copernicus clients"])

_JOB_IDS = {
    "type": "object",
    "required": ["job_ids"],
    "properties": {"job_ids": {"type": "array", "items": {"type": "string"}}},
}


@router.get("/catalogue/v1/messages")
async def list_announcements() -> JSONResponse:
    """There are never any. The clients warn if they cannot ask."""
    return JSONResponse({"messages": []})


@router.post("/profiles/v1/account/verification/pat")
async def verify_token(call: Caller) -> JSONResponse:
    return JSONResponse({"id": call.owner, "role": "user"})


@router.get("/jobs/{jobID}/receipt")
def get_receipt(call: Caller, job_id: JobId) -> JSONResponse:
    """The job's status with its inputs and its summary, for the record."""
    job = call.own_job(job_id, whole=True)
    record = {"request": job.request["inputs"], "summary": job.result and job.result["summary"]}
    return JSONResponse(status_info(call, job) | record)


@router.post(
    "/jobs/delete",
    openapi_extra={
        "requestBody": {"required": True, "content": {"application/json": {"schema": _JOB_IDS}}}
    },
)
async def dismiss_jobs(call: Caller, afterwards: BackgroundTasks) -> JSONResponse:
    """Dismiss several jobs, or none if one of them is not the caller's."""
    body = parse_json(await call.request.body())
    given = body.get("job_ids") if isinstance(body, dict) else None
    if not isinstance(given, list) or not all(isinstance(one, str) for one in given):
        raise bad_request('Send {"job_ids": ["ID", ...]}.')

    def dismiss_all() -> list[dict[str, Any]]:
        jobs = [call.own_job(job_id) for job_id in dict.fromkeys(given)]
        return [dismiss(call, job.id, afterwards) for job in jobs]

    return JSONResponse({"jobs": await run_in_threadpool(dismiss_all)})
