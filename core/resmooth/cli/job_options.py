"""The options that describe a job, declared once for every command that takes one."""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Annotated, Any

import typer

from resmooth.cli.evidence_options import with_keys
from resmooth.errors import InputError

if TYPE_CHECKING:
    from resmooth.job.model import Job

JsonFlag = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
JobFile = Annotated[
    list[str] | None,
    typer.Argument(metavar="[JOB_FILE]", help="A YAML or JSON job. Options replace its keys."),
]


def with_job_options(command: Callable[..., None], shown: bool = True) -> Callable[..., None]:
    """Show typer the job's keys in place of `**options`. Values stay text, for `Job` to parse."""
    signature = inspect.signature(command)
    parameters = [one for one in signature.parameters.values() if one.kind is not one.VAR_KEYWORD]
    parameters += _job_parameters() if shown else []
    command = functools.wraps(command)(functools.partial(command))
    command.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {one.name: one.annotation for one in parameters}
    return command


def _job_parameters() -> Iterator[inspect.Parameter]:
    from resmooth.job.model import GROUPS

    for group in GROUPS:
        for key in inspect.get_annotations(group):
            field, flag = group.model_fields[key], key.replace("_", "-")
            if not isinstance(extra := field.json_schema_extra, dict):
                continue
            placeholder = str(extra["x-placeholder"])
            negated = "" if placeholder or field.default is False else f"/--no-{flag}"
            option = typer.Option(
                f"--{flag}{negated}",
                metavar=placeholder,
                help=f"{field.description}.",
                show_default=False,
                rich_help_panel=group.__doc__,
            )
            kind: Any = list[str] if placeholder.endswith("...") else str if placeholder else bool
            annotation: Any = Annotated[kind | None, option]
            yield inspect.Parameter(
                key, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
            )


def make_job(files: list[str] | None, options: dict[str, Any]) -> "Job":
    from resmooth.job.model import Job

    given = {key: value for key, value in options.items() if value not in (None, [])}
    if "assimilated" in given:
        given["assimilated"] = [with_keys(source) for source in given["assimilated"]]
    if not files:
        return Job.parse(given, where="command line", need_decay=False)
    if len(files) > 1:
        raise InputError(
            files[-1],
            "only one job file can be given",
            "If these come from a glob, put it in quotes so that the shell leaves it alone",
        )
    return Job.from_file(files[0], **given)
