"""What anyone may see: the landing page, conformance, the API's docs and the web page's files."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Literal

from fastapi import APIRouter, Query
from fastapi.responses import FileResponse, JSONResponse, Response

from resmooth_service.api import models
from resmooth_service.api.context import REL, Caller
from resmooth_service.api.openapi import DESCRIPTION, OPENAPI_TYPE
from resmooth_service.api.problems import Problem

router = APIRouter(tags=["Service"])

_CLASSES = ("core", "ogc-process-description", "json", "oas30", "job-list", "dismiss")
_TYPES = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_WEB = Path(__file__).parents[2] / "web"
_PAGE_POLICY = (
    "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'"
)


def _static_files() -> dict[str, Path]:
    package = find_spec("fastapi_swagger")
    assert package and package.origin
    folders = (_WEB, Path(package.origin).with_name("resources"))
    return {one.name: one for folder in folders for one in folder.iterdir() if one.suffix in _TYPES}


_STATIC = _static_files()


@router.head("/", include_in_schema=False)
@router.get("/", responses={200: {"model": models.LandingPage, "content": {"text/html": {}}}})
async def get_landing_page(
    call: Caller,
    form: Annotated[Literal["json", "html"] | None, Query(alias="f")] = None,
) -> Response:
    """A browser gets the web page."""
    headers = {"Vary": "Accept"}
    from_browser = call.request.headers.get("accept", "").startswith("text/html")
    if form == "html" or (form is None and from_browser and call.root == call.site):
        headers["Content-Security-Policy"] = _PAGE_POLICY
        return FileResponse(_WEB / "index.html", headers=headers)
    links = [
        call.link("/", "self", "This document"),
        call.link("/", "alternate", "The web page", "text/html") | {"href": f"{call.site}/?f=html"},
        call.link("/openapi.json", "service-desc", "The API's definition", OPENAPI_TYPE),
        call.link("/docs", "service-doc", "The API's documentation", "text/html"),
        call.link("/conformance", f"{REL}/conformance", "Conformance classes"),
        call.link("/processes", f"{REL}/processes", "Processes"),
        call.link("/jobs", f"{REL}/job-list", "Your jobs"),
    ]
    return JSONResponse(
        {"title": "resmooth", "description": DESCRIPTION, "links": links}, 200, headers
    )


@router.get("/conformance", **models.answers(models.Conformance))
async def get_conformance() -> JSONResponse:
    start = "http://www.opengis.net/spec/ogcapi-processes-1/1.0/conf/"
    return JSONResponse({"conformsTo": [start + name for name in _CLASSES]})


@router.get("/openapi.json", include_in_schema=False)
def get_definition(call: Caller) -> JSONResponse:
    document = call.request.app.state.openapi() | {"servers": [{"url": call.site}]}
    return JSONResponse(document, media_type=OPENAPI_TYPE)


@router.get("/docs", include_in_schema=False)
async def get_docs() -> FileResponse:
    policy = f"{_PAGE_POLICY}; style-src 'self' 'unsafe-inline'"  # Swagger UI styles in place.
    return FileResponse(_WEB / "docs.html", headers={"Content-Security-Policy": policy})


@router.get("/static/{name}", include_in_schema=False)
async def get_static_file(name: str) -> FileResponse:
    if name not in _STATIC:
        raise Problem.plain(404, "There is no such file.")
    return FileResponse(_STATIC[name], media_type=_TYPES[_STATIC[name].suffix])
