"""What a process is: its inputs, its outputs, and a function that a worker's child runs."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from resmooth.errors import InputError
from resmooth.job.model import EXECUTION_KEYS, Job
from resmooth.options.base import Model, refusal
from resmooth.options.convention import Convention
from resmooth.options.quantities import describe_bytes
from resmooth.options.source import Source
from resmooth.progress import Progress
from resmooth_service.settings import Settings

RESERVED_KEYS = EXECUTION_KEYS - {"workers", "memory"}
"""The service decides these."""


class ServedJob(Job):
    """A job whose record in the output says nothing of the server's folders or cluster."""

    def to_dict(self) -> dict[str, Any]:
        return {key: one for key, one in super().to_dict().items() if key not in EXECUTION_KEYS}


@dataclass(frozen=True)
class Task:
    """What a process's function is given. It runs with the data folder as its working folder."""

    job: Job
    """With the operator's limits and scheduler. None for a process that reads no archive."""
    options: Any
    folder: Path
    """For all that it writes. Hidden entries are kept for the next attempt, and no others."""
    progress: Progress
    admit: Callable[[str], None]
    """Must see every input file before it is opened."""
    require_lease: Callable[[], None]


@dataclass(frozen=True)
class Product:
    summary: dict[str, Any]
    """JSON values. Its `warnings`, if it has any, also go into the job's log."""
    files: Mapping[str, Path] = field(default_factory=dict)
    """By output id, directly in the task's folder. A folder is sent as a zip."""


class NoOptions(Model):
    pass


@dataclass(frozen=True, kw_only=True)
class Process:
    id: str
    title: str
    description: str
    run: Callable[[Task], Product]
    """It imports the engine itself: the API loads this module, and must not load NetCDF."""
    example: dict[str, Any]
    takes_job: bool = True
    """Whether the keys of `Job` are among its inputs."""
    need_decay: bool = True
    options: type[Model] = NoOptions
    """Its own inputs. A path among them must be a `SourceLike`, which is then confined."""
    files: Mapping[str, str] = field(default_factory=dict)
    """A title for each file that it makes, by output id. Copernicus clients fetch `asset`."""
    quick: bool = False
    """Whether it is light enough to run beside a worker's long job."""

    def parse(self, inputs: Mapping[str, Any]) -> tuple[Any, Model]:
        """The job, if it takes one, and its own options. Raises `InputError`."""
        if reserved := sorted(RESERVED_KEYS & set(inputs)):
            hint = "; `format` chooses the form of the result" * (
                "format" in self.options.model_fields and "output" in reserved
            )
            raise InputError(reserved[0], "the service decides this", f"Leave it out{hint}")
        own = {k: v for k, v in inputs.items() if k in self.options.model_fields}
        try:
            options = self.options.model_validate(own if self.takes_job else inputs)
        except ValidationError as error:
            raise refusal("job", error) from None
        if not self.takes_job:
            return None, options
        rest = {key: value for key, value in inputs.items() if key not in own}
        job = ServedJob.parse(rest, need_decay=self.need_decay)
        spread = job.convention.spread if isinstance(job.convention, Convention) else None
        if spread and any("/" in part for part in spread.file or ()):
            raise InputError(
                "convention.spread.file", "it holds a /", "Give parts of a file's name"
            )
        return job, options

    def input_schemas(self) -> list[dict[str, Any]]:
        """The JSON Schemas of the models whose properties together are its inputs."""
        models: list[type[Model]] = [Job, self.options] if self.takes_job else [self.options]
        return [model.model_json_schema() for model in models]


def sources_in(*values: Any) -> Iterator[Source]:
    """Every source at any depth, so that a new option cannot escape confinement."""
    for value in values:
        if isinstance(value, Source):
            yield value
        elif isinstance(value, BaseModel):
            yield from sources_in(*vars(value).values())
        elif isinstance(value, dict | list | tuple):
            yield from sources_in(*(value.values() if isinstance(value, dict) else value))


def require_within_limits(job: Job, settings: Settings) -> None:
    if job.memory and job.memory > settings.max_memory:
        most = describe_bytes(settings.max_memory)
        raise InputError("memory", f"this service allows {most}", "Ask for less, or leave it out")
    if job.workers and job.workers > (cores := settings.cores):
        raise InputError("workers", f"this service allows {cores}", "Ask for less, or leave it out")


def with_resources(job: Job, settings: Settings) -> Job:
    """A worker's limits may be lower than those of the API that accepted the job."""
    cores = settings.max_cores if settings.scheduler else settings.cores
    return job.model_copy(
        update={
            "memory": min(job.memory or settings.max_memory, settings.max_memory),
            "workers": min(filter(None, (job.workers, cores)), default=None),
            "scheduler": settings.scheduler,
        }
    )
