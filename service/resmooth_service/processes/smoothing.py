"""The processes `smooth` and `inspect`."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from resmooth import storage
from resmooth.errors import InputError
from resmooth.job.model import Job
from resmooth.options.base import Model
from resmooth_service.processes.process import Process, Product, Task

_NAMES = {"netcdf": "smoothed.nc", "zarr": "smoothed.zarr", "folder": "smoothed"}
SOURCES = {"analysis": "analysis#thetao", "increments": "increments#thetao"}


class OutputOptions(Model):
    format: Literal["netcdf", "zarr", "folder"] = Field(
        "netcdf",
        description="One NetCDF-4 file, or a zip of a Zarr store or of one file per analysis file",
    )


def _output(task: Task) -> Path:
    return task.folder / _NAMES[task.options.format]


def _with_output(task: Task, output: Path) -> Job:
    return task.job.model_copy(update={"output": str(output), "resume": True})


def smooth_into(task: Task, output: Path) -> Product:
    from resmooth.engine.run import execute

    job = _with_output(task, output)
    staged = list(task.folder.glob(".*.partial"))

    def attempt() -> Product:
        summary = execute(
            job, task.progress, admit=task.admit, before_publishing=task.require_lease
        )
        return Product(summary.to_dict(), {"asset": output})

    try:
        return attempt()
    except InputError as error:
        if not staged or error.where != job.output:
            raise
    # The archive changed between two attempts, so the first one's work is of no use.
    for folder in staged:
        storage.remove(str(folder))
    return attempt()


def _inspect(task: Task) -> Product:
    from resmooth.engine.inspection import describe

    job = _with_output(task, _output(task))
    return Product(describe(job, task.progress, task.admit).to_dict())


SMOOTH = Process(
    id="smooth",
    title="Smooth a reanalysis",
    description="Smooths stored analyses with their own increments, as `resmooth smooth` does.",
    run=lambda task: smooth_into(task, _output(task)),
    example=SOURCES | {"gamma": 0.6},
    options=OutputOptions,
    files={"asset": "The smoothed reanalysis"},
)
INSPECT = Process(
    id="inspect",
    title="Check a job",
    description="Reports what `smooth` would read and do. It needs no decay, and writes nothing.",
    run=_inspect,
    example=SOURCES,
    need_decay=False,
    options=OutputOptions,
    quick=True,
)
