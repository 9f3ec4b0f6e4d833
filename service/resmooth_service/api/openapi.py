"""The API's definition as OpenAPI 3.0, which OGC clients need and FastAPI does not write."""

import copy
from typing import Any

from fastapi import FastAPI

from resmooth_service.api import problems
from resmooth_service.api.execution import Execution
from resmooth_service.api.gate import OPEN_PATHS
from resmooth_service.api.models import ProblemDocument
from resmooth_service.api.schemas import as_openapi30, inputs_schema
from resmooth_service.processes import PROCESSES

OPENAPI_TYPE = "application/vnd.oai.openapi+json;version=3.0"
DESCRIPTION = "Smooths stored reanalyses with their own increments. OGC API - Processes 1.0."
_EXECUTION = "/processes/{processID}/execution"
_PROBLEM = {
    "description": "A problem document, whose detail gives the cause and the remedy",
    "content": {problems.MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}},
}
_SCHEMES = {
    "Bearer": {"type": "http", "scheme": "bearer"},
    "PrivateToken": {"type": "apiKey", "in": "header", "name": "PRIVATE-TOKEN"},
}


def build_definition(app: FastAPI) -> dict[str, Any]:
    document: dict[str, Any] = copy.deepcopy(app.openapi()) | {"openapi": "3.0.3"}
    schemas = {
        name: as_openapi30(schema)
        for name, schema in document["components"]["schemas"].items()
        if not name.endswith("ValidationError")
    } | {"Problem": ProblemDocument.model_json_schema()}
    document["components"] = {"schemas": schemas, "securitySchemes": _SCHEMES}
    for path, operations in document["paths"].items():
        for operation in operations.values():
            operation["operationId"] = operation["summary"].lower().replace(" ", "_")
            operation["security"] = (
                [] if OPEN_PATHS.fullmatch(path) else [{n: []} for n in _SCHEMES]
            )
            operation["responses"].pop("422", None)
            operation["responses"]["default"] = _PROBLEM
            for parameter in operation.get("parameters", ()):
                parameter["schema"] = as_openapi30(parameter["schema"])
    _describe_execution(document["paths"])
    return document


def _describe_execution(paths: dict[str, Any]) -> None:
    """Each process gets a path of its own, with its inputs and an example."""
    general, model = paths[_EXECUTION]["post"], Execution.model_json_schema()
    schema = as_openapi30(model, model["$defs"])
    general["requestBody"] = {"required": True, "content": {"application/json": {"schema": schema}}}
    for process in PROCESSES.values():
        own = copy.deepcopy(general) | {
            "operationId": f"submit_{process.id}",
            "summary": process.title,
            "description": process.description,
        }
        own["parameters"] = [one for one in own["parameters"] if one["in"] != "path"]
        content = own["requestBody"]["content"]["application/json"]
        content["schema"]["properties"]["inputs"] = inputs_schema(process)
        content["example"] = {"inputs": process.example}
        paths[_EXECUTION.replace("{processID}", process.id)] = {"post": own}
