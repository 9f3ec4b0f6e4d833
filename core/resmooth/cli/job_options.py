"""The options that describe a job, declared once for every command that takes one."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from resmooth.errors import InputError

if TYPE_CHECKING:
    from resmooth.job.job import Job

Command = TypeVar("Command", bound=Callable[..., None])

# Panel -> key -> (placeholder, help). Values stay text: the job model parses and checks them.
# A placeholder of None makes a flag, and "/" a flag with a --no- form.
_OPTIONS: dict[str, dict[str, tuple[str | None, str]]] = {
    "Sources: a file, quoted glob, folder, Zarr store or URL, then optionally #name,name": {
        "analysis": ("SRC", "The filter's analyses."),
        "increments": ("SRC", "Stored increments."),
        "forecast": ("SRC", "The background, in place of increments."),
        "analysis_variance": ("SRC", "Analysis error variance."),
        "forecast_variance": ("SRC", "Forecast error variance."),
        "analysis_sd": ("SRC", "Analysis error standard deviation."),
        "forecast_sd": ("SRC", "Forecast error standard deviation."),
        "variance_increments": ("SRC", "Forecast minus analysis variance."),
        "mask": ("SRC", "Zero marks points to leave out."),
        "convention": (
            "NAME",
            "Whose files these are, such as nemo or dart, or none. Default: recognised.",
        ),
    },
    "Method": {
        "gamma": (
            "G",
            "Decay per cycle: 0.7, thetao=0.7,so=0.8, depth:value pairs, or file.nc#name.",
        ),
        "tau": ("T", "Decay time, such as 3d, in the same forms."),
        "gain": ("variance|members|auto", "Work the gain out from the archive."),
        "remove_bias": ("mean|seasonal", "Subtract the increments' persistent part."),
        "lag": ("N", "Use only the next N cycles."),
        "iau": (
            "mean|end",
            "Increments were added gradually; the state is the window's mean or end.",
        ),
        "iau_steps": ("N", "Model steps in a window mean."),
        "bounds": ("B", "Clip the result, as in siconc=0:1,q=0:"),
        "variance_floor": ("V", "Least smoothed variance. Default: a negative one is missing."),
    },
    "With --gain": {
        "gain_form": ("root|linear", "Of the variance gain. Default: root."),
        "rho": ("R", "Its coefficient, in gamma's forms. Default: estimated."),
        "rho_time": ("T", "For uneven cycles: rho is exp(-interval / T)."),
        "patch": ("N|all", "Radius of the members' regression. Default: 4."),
        "periodic": ("/", "Whether patches wrap round in x."),
        "damping": ("D", "Default: 0.95."),
        "ridge": ("R", "Default: 0.02."),
        "member_dim": ("NAME", "The members' dimension, if not recognised."),
        "write_members": (None, "Also write <name>_members."),
    },
    "Cycles": {
        "start": ("TIME", "First cycle: a date or a time number."),
        "end": ("TIME", "Last cycle, inclusive."),
        "pair": ("time|window", "Pair equal times, or a window with the increment in it."),
        "tolerance": ("T", "How far paired times may differ."),
        "allow_unpaired": (None, "Accept cycles that only one source has."),
        "allow_gaps": (None, "Accept holes in a regular series."),
        "allow_extremes": (None, "Accept values that look like a fill or divergence."),
    },
    "Output": {
        "output": ("PATH", "A *.zarr store, one *.nc file, or a folder."),
        "uncertainty": ("/", "Write <name>_sd where sources allow."),
        "write_increment": (None, "Also write <name>_smoother_increment."),
        "compress": ("/", "Default: as the analysis is."),
        "overwrite": (None, "Replace a finished output."),
        "resume": (None, "Carry on an interrupted run."),
    },
    "Resources": {
        "workers": ("N", "Cores. Default: all that may be used."),
        "memory": ("SIZE", "Memory budget, such as 2GB."),
        "scheduler": ("ADDRESS", "An existing Dask cluster."),
    },
}

JsonFlag = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
JobFile = Annotated[
    list[str] | None,
    typer.Argument(metavar="[JOB_FILE]", help="A YAML or JSON job. Options replace its keys."),
]


def takes_job_options(command: Command) -> Command:
    """Show typer the job's options in place of the command's `**options`."""
    signature = inspect.signature(command)
    parameters = [one for one in signature.parameters.values() if one.kind is not one.VAR_KEYWORD]
    for panel, options in _OPTIONS.items():
        for key, (placeholder, text) in options.items():
            flag = f"--{key.replace('_', '-')}"
            is_flag = placeholder in (None, "/")
            option = typer.Option(
                f"{flag}/--no-{flag[2:]}" if placeholder == "/" else flag,
                metavar=None if is_flag else placeholder,
                help=text,
                show_default=False,
                rich_help_panel=panel,
            )
            kind: Any = bool | None if is_flag else str | None
            parameters.append(
                inspect.Parameter(
                    key,
                    inspect.Parameter.KEYWORD_ONLY,
                    default=None,
                    annotation=Annotated[kind, option],
                )
            )
    command.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {one.name: one.annotation for one in parameters}
    return command


def make_job(files: list[str] | None, options: dict[str, Any], *, need_decay: bool) -> "Job":
    from resmooth.job.job import Job

    given = {key: value for key, value in options.items() if value is not None}
    if not files:
        return Job.parse(given, where="command line", need_decay=need_decay)
    if len(files) > 1:
        raise InputError(
            files[-1],
            "only one job file can be given",
            "If these come from a glob, put it in quotes so that the shell leaves it alone",
        )
    return Job._from_file(files[0], given, need_decay)
