"""For whatever watches the service."""

import os

from fastapi import APIRouter, Request
from fastapi.responses import JSONResponse, PlainTextResponse, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from resmooth_service.api.context import Caller
from resmooth_service.api.problems import Problem
from resmooth_service.store.schema import REVISION

router = APIRouter(tags=["Operations"])


@router.get("/health")
async def get_health() -> JSONResponse:
    """The process answers."""
    return JSONResponse({"status": "ok"})


@router.get("/ready")
def get_readiness(call: Caller) -> JSONResponse:
    """The database answers and is of this version, and both folders can be used."""
    settings = call.service.settings
    checks = {
        "The database is of another version.": call.store.database.revision() == REVISION,
        "The data folder cannot be read.": os.access(settings.data, os.R_OK | os.X_OK),
        "The results folder cannot be written.": os.access(settings.jobs_folder, os.W_OK),
    }
    if faults := [text for text, holds in checks.items() if not holds]:
        raise Problem(503, "unavailable", " ".join(faults), {"Retry-After": "5"})
    return JSONResponse({"status": "ready"})


@router.get("/metrics", response_class=PlainTextResponse)
def get_metrics(request: Request) -> Response:
    """In Prometheus's text format."""
    return Response(
        generate_latest(request.app.state.metrics.registry), media_type=CONTENT_TYPE_LATEST
    )
