"""Browsing the data folder: names and sizes, never contents."""

import os
import stat
from typing import Annotated, Any

from fastapi import APIRouter, Query
from fastapi.responses import JSONResponse

from resmooth import storage
from resmooth.archive.formats.opening import is_store
from resmooth.errors import InputError
from resmooth_service.api import models
from resmooth_service.api.context import Caller
from resmooth_service.api.problems import Problem
from resmooth_service.confinement import Confinement
from resmooth_service.timestamps import rfc3339

router = APIRouter(tags=["Data"])


@router.get("/files", **models.answers(models.Folder))
def list_files(
    call: Caller,
    path: Annotated[str, Query(max_length=4096, description="Relative to the data folder")] = "",
    limit: Annotated[int, Query(ge=1, le=10_000)] = 200,
    offset: Annotated[int, Query(ge=0)] = 0,
) -> JSONResponse:
    """One folder, with its own folders first. Hidden names and links that lead out are left out."""
    confinement = call.service.confinement
    try:
        if storage.is_url(path):
            raise InputError("path", "URLs cannot be browsed", "Give a folder in the data folder")
        confinement.require_inside(folder := confinement.locate(path))
        with os.scandir(folder) as found:
            entries = [entry for entry in found if _is_shown(entry, confinement)]
    except InputError as error:
        raise Problem(400, "invalid-path", str(error)) from None
    except OSError:
        raise Problem(404, "no-such-folder", "There is no such folder that can be read.") from None
    entries.sort(key=lambda entry: (not entry.is_dir(), entry.name))
    here = "/".join(part for part in path.split("/") if part not in ("", "."))
    page = [_describe(entry, here) for entry in entries[offset : offset + limit]]
    following = {"offset": offset + limit} if offset + limit < len(entries) else {}
    return JSONResponse(
        {
            "path": here,
            "total": len(entries),
            "entries": [one for one in page if one],
            "links": call.page_links("/files", **following),
        }
    )


def _is_shown(entry: os.DirEntry[str], confinement: Confinement) -> bool:
    if entry.name.startswith(".") or not entry.name.isprintable():
        return False
    if entry.is_symlink():
        return confinement.holds(entry.path) and os.path.exists(entry.path)
    return not entry.is_dir() or confinement.holds(entry.path)


def _describe(entry: os.DirEntry[str], folder: str) -> dict[str, Any] | None:
    try:
        found = entry.stat()
        modified = rfc3339(found.st_mtime)
    except (OSError, ValueError):
        return None
    if stat.S_ISDIR(found.st_mode):
        kind: dict[str, Any] = {"kind": "zarr" if is_store(entry.path) else "folder"}
    else:
        kind = {"kind": "file", "size": found.st_size}
    path = f"{folder}/{entry.name}".lstrip("/")
    return {"name": entry.name, "path": path, "modified": modified, **kind}
