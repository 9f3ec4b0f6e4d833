"""The `resmooth` command. Modules here import the rest lazily, so that --help is quick."""

import gc
import os
from importlib.metadata import entry_points
from typing import Annotated

import typer

from resmooth.cli import demo, inspect, report, smooth, tune, validate
from resmooth.version import __version__

__all__ = ["main"]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"resmooth {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Smooth a stored reanalysis with its own increments, with no model run.

    \b
    resmooth demo
    resmooth inspect --analysis 'an/*.nc' --increments 'inc/*.nc'
    resmooth smooth --analysis 'an/*.nc' --increments 'inc/*.nc' --gamma 0.7 --output smoothed/
    """


def build_app() -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_root)
    app.command()(smooth.smooth)
    app.command()(inspect.inspect)
    app.command()(tune.tune)
    app.command()(report.report)
    app.command()(demo.demo)
    app.command()(validate.validate)
    # Other packages add a command by naming a function, or a Typer group, in this group.
    for entry in entry_points(group="resmooth.commands"):
        command = entry.load()
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=entry.name)
        else:
            app.command(entry.name)(command)
    return app


def main() -> None:
    # Starting BLAS's thread pool takes time and memory, and nothing here has large matrices.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing and scanning make many lasting objects, which the collector would keep revisiting.
    gc.set_threshold(20_000)
    try:
        build_app()(prog_name="resmooth")
    finally:
        gc.freeze()
