import shlex
from pathlib import Path
from typing import Annotated

import typer

from resmooth.cli import terminal
from resmooth.cli.job_options import JsonFlag
from resmooth.cli.smooth import print_summary


def demo(
    folder: Annotated[Path, typer.Argument(help="Where its files go.")] = Path("resmooth-demo"),
    as_json: JsonFlag = False,
) -> None:
    """Make a small ocean reanalysis, smooth it with no decay given, and score both."""
    with terminal.reporting_errors():
        from resmooth.assess.demo import run_demo

        with terminal.showing_progress() as progress:
            result = run_demo(folder, progress)
    terminal.warn(result.summary.warnings)
    command = shlex.join(["resmooth", "smooth", *result.arguments])
    scores = result.report.variables["thetao"]["scores"]
    if as_json:
        terminal.print_json(
            {
                "scores": scores,
                "report": result.report.html,
                "command": command,
                "summary": result.summary.to_dict(),
            }
        )
        return
    print(f"Ran a Kalman filter on a small ocean, and wrote its archive to {folder}/\n")
    print_summary(result.summary)
    print(f"\n{'RMSE against the truth (K)':<28}{'filter':>8}{'smoother':>10}{'reduction':>11}")
    for one in [*scores[1:], scores[0]]:
        rmse = f"{one['filter_rmse']:>8.4f}{one['smoothed_rmse']:>10.4f}"
        print(f"  {one['level']:<26}{rmse}{one['reduction']:>11.1%}")
    print(f"\nWrote {result.report.html}: open it in a browser to see what smoothing did")
    print(f"\nTo repeat the smoothing:\n  {command}")
