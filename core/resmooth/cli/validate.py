from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from resmooth.cli import terminal
from resmooth.errors import counted

if TYPE_CHECKING:
    from resmooth.validation import Measurement


def validate(
    name: Annotated[str | None, typer.Argument(help="An experiment. Default: all.")] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Short runs: seconds in place of minutes.")
    ] = False,
    published_length: Annotated[
        bool, typer.Option("--published-length", help="Runs as long as the papers', up to hours.")
    ] = False,
    figures: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Save the figures here, as PNG files.")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="Selects the random numbers.")] = 0,
    list_only: Annotated[bool, typer.Option("--list", help="Name the experiments.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the results as JSON.")] = False,
) -> None:
    """Rerun published experiments, and print what is measured beside what was published.

    \b
    resmooth validate --quick
    resmooth validate dong2023 --figures figures/

    Exit status: 0 every figure is within its band, 1 one is not, 2 input refused.
    """
    with terminal.reporting_errors():
        from resmooth import validation

        if list_only:
            _list(as_json)
            return
        with terminal.showing_progress() as progress:
            results = validation.validate(
                name,
                quick=quick,
                published_length=published_length,
                seed=seed,
                figures=figures,
                progress=progress,
            )
    if as_json:
        terminal.print_json([one.to_dict() for one in results])
    else:
        for experiment, rows in groupby(results, lambda one: one.experiment):
            _print_table(experiment, list(rows))
        if figures:
            print(f"Saved the figures in {figures}")
    if outside := [f"{one.experiment}: {one.quantity}" for one in results if not one.passed]:
        terminal.fail(f"{counted(len(outside), 'figure')} out of band: {'; '.join(outside)}", 1)


def _list(as_json: bool) -> None:
    from inspect import getdoc

    from resmooth.validation import EXPERIMENTS

    titles = {name: (getdoc(run) or "").partition("\n")[0] for name, run in EXPERIMENTS.items()}
    if as_json:
        terminal.print_json(titles)
    else:
        print("\n".join(f"{name:<13}{title}" for name, title in titles.items()))


def _print_table(experiment: str, rows: list["Measurement"]) -> None:
    reasons = list(dict.fromkeys(one.reason for one in rows))
    width = max(len(experiment), *(len(one.quantity) + 2 for one in rows))
    print(f"{experiment:<{width}}  {'measured':>9}  {'published':>9}  {'reproduced':<10}  band")
    for one in rows:
        published = "-" if one.published is None else f"{one.published:.3g}"
        reproduced = {True: "yes", False: "no", None: "-"}[one.reproduced]
        band = f"{one.band[0]:.4g} to {one.band[1]:.4g} [{reasons.index(one.reason) + 1}]"
        figures = f"{one.measured:>9.3g}  {published:>9}  {reproduced:<10}  {band}"
        print(f"{'  ' + one.quantity:<{width}}  {figures}{'' if one.passed else '  OUTSIDE'}")
    for number, reason in enumerate(reasons, 1):
        print(f"  [{number}] {reason}")
    print(f"  {sum(one.passed for one in rows)} of {len(rows)} within their bands\n")
