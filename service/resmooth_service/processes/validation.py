"""The process `validate`."""

import functools
import json
import subprocess
import sys
import threading
from typing import Annotated, Any

from pydantic import AfterValidator, Field

from resmooth.errors import listing
from resmooth.options.base import Model
from resmooth_service.processes.process import Process, Product, Task

_ASKING = threading.Lock()


@functools.cache
def _ask_for_names() -> list[str]:
    if "netCDF4" in sys.modules:
        from resmooth.validation import EXPERIMENTS

        return list(EXPERIMENTS)
    # The experiments import NetCDF, which stays out of the API's process.
    command = [sys.executable, "-P", "-m", "resmooth", "validate", "--list", "--json"]
    return list(json.loads(subprocess.run(command, capture_output=True, check=True).stdout))


def _names() -> list[str]:
    with _ASKING:
        return _ask_for_names()


def _known(name: str) -> str:
    if name not in _names():
        raise ValueError(f"there is no experiment '{name}'; choose from {listing(_names(), 40)}")
    return name


def _list_names(schema: dict[str, Any]) -> None:
    schema["enum"] = _names()


class ValidationOptions(Model):
    name: Annotated[str, AfterValidator(_known)] | None = Field(
        None, description="An experiment. Default: all", json_schema_extra=_list_names
    )
    quick: bool = Field(False, description="Short runs: seconds in place of minutes")


def _validate(task: Task) -> Product:
    from resmooth.validation import validate

    found = validate(task.options.name, quick=task.options.quick, progress=task.progress)
    # The job itself went well, so a figure out of its band must stand out in another way.
    outside = [
        f"{one.experiment}: {one.quantity} is out of band" for one in found if not one.passed
    ]
    results = [one.to_dict() for one in found]
    return Product({"passed": not outside, "results": results, "warnings": outside})


VALIDATE = Process(
    id="validate",
    title="Rerun published experiments",
    description="Reports what this installation measures beside what was published.",
    run=_validate,
    example={"quick": True},
    takes_job=False,
    options=ValidationOptions,
)
