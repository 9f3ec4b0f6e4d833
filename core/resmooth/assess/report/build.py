"""`resmooth.report`."""

import json
import math
import os
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from resmooth import storage
from resmooth.archive.assembly import open_archive
from resmooth.archive.finding.catalogue import Admit
from resmooth.assess.misfit import Misfits, open_with_evidence, require_matches
from resmooth.assess.report import page
from resmooth.assess.report.figures import charts
from resmooth.assess.report.statistics import BlockStatistics, FieldStatistics
from resmooth.engine.checks.tally import Tally
from resmooth.engine.execution.scan import estimate, scan
from resmooth.engine.planning.layout import Sizes
from resmooth.engine.sweep.block_reader import BlockReader
from resmooth.engine.sweep.estimates import Estimated
from resmooth.errors import InputError, counted, issue_warnings
from resmooth.job.evidence import Evidence
from resmooth.job.model import EXECUTION_KEYS, Job
from resmooth.options.source import Source
from resmooth.output.destination import Destination
from resmooth.output.revisions import chosen
from resmooth.progress import Progress, silent

_BYTES_PER_POINT = 260
_BIASED_SHARE = 0.1
"""Without a bias 0.3% of points pass three standard errors, and under a steady one most do."""
_MARK = b"<title>What smoothing did</title>"


@dataclass(frozen=True, kw_only=True)
class Report:
    """The result of `resmooth.report`. `to_dict` gives what `resmooth report --json` prints.

    Args:
        html, variables, warnings: Where the page was written; each one's figures; the doubts.

    Example:
        >>> job = resmooth.Job(analysis="an.nc", increments="inc.nc", gamma=0, output="s.nc")
        >>> resmooth.report(resmooth.run(job).output, "s.html").variables["temp"]["rms_correction"]
        0.0
    """

    html: str
    variables: dict[str, dict[str, Any]]
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def report(
    job: Job | str | os.PathLike[str],
    html: str | os.PathLike[str],
    evidence: Evidence | None = None,
    *,
    progress: Progress | None = None,
) -> Report:
    """Write a page that shows what a finished job did, and score it if there is evidence.

    Args:
        job: Or the path of its output. Relative paths in that start from the working folder.
        html, evidence, progress: The page to write; independent data; and as for `run`.

    Example:
        >>> job = resmooth.Job(analysis="an.nc", increments="inc.nc", gamma=0.5, output="s.nc")
        >>> output, truth = resmooth.run(job).output, resmooth.Evidence(reference="truth.nc")
        >>> resmooth.report(output, "s.html", truth).variables["temp"]["scores"][0]["reduction"] > 0
        True
    """
    job = job if isinstance(job, Job) else job_of(os.fspath(job))
    written = write_report(job, os.fspath(html), evidence or Evidence(), progress or silent)
    issue_warnings(written.warnings)
    return written


def job_of(output: str) -> Job:
    stored = (
        Destination.of(output).attribute("resmooth_job")
        if storage.exists(storage.absolute(output))
        else None
    )
    if stored is None:
        raise InputError(output, "this is not an output of resmooth", "Run `resmooth smooth` first")
    return Job.parse(json.loads(stored) | {"output": output, "scheduler": None}, where=output)


def write_report(
    job: Job,
    html: str,
    evidence: Evidence,
    progress: Progress,
    admit: Admit | None = None,
    sizes: Sizes = Sizes(),  # noqa: B008
) -> Report:
    if job.output is None:
        raise InputError(
            "report", "the job has no output", "Give the smoothed output, or the job that wrote it"
        )
    stored = job_of(job.output)
    if job.gain == "auto":
        job = job._explicit(chosen(stored.to_dict(), open_archive(job, progress, admit).gain))
        stored = stored._explicit({"gain": job.gain})
    assert job.output is not None
    _require_same_method(job, stored)
    path = os.path.realpath(html)
    if os.path.lexists(path) and not (
        os.path.isfile(path) and _MARK in (storage.read(path, 0, 400) or b"")
    ):
        raise InputError(html, "it exists and is not a report", "Choose another --html")
    is_folder = Destination.of(job.output).form == "folder"
    output = Source.model_construct(path=f"{job.output}/**/*" if is_folder else job.output)
    compared = {"smoothed": output, "smoothed_sd": output}
    archive, scorers = open_with_evidence(job, evidence, 2, compared, progress, admit)
    timeline = archive.timeline
    for field in archive.fields:
        if (
            "smoothed" not in field.inputs
            or (field.inputs["smoothed"].file[timeline.is_output] < 0).any()
        ):
            raise InputError(
                job.output,
                f"it lacks cycles of '{field.name}' that the job's sources now hold",
                "Smooth again",
            )
    found = (
        estimate(archive, progress, sizes) if archive.assimilated else Estimated(archive, {}, [])
    )
    statistics = [
        FieldStatistics(field, field.read_grid(), len(timeline.ticks)) for field in archive.fields
    ]

    def make_visitor(source: BlockReader) -> BlockStatistics:
        return BlockStatistics(
            source, statistics[source.block.field], scorers.get(source.block.field)
        )

    # Bias is to be shown as it is in the archive, also if the job removed it.
    tallies, warnings = scan(
        found.archive, make_visitor, _BYTES_PER_POINT, "Comparing", progress, sizes, as_stored=True
    )
    warnings += found.warnings
    variables, pictures = {}, {}
    for number, (gathered, tally) in enumerate(zip(statistics, tallies, strict=True)):
        name, misfits = gathered.field.name, scorers[number].result() if number in scorers else None
        if misfits:
            require_matches(name, misfits, evidence)
        units = job.analysis.units or gathered.field.analysis.first_view.variable.text("units")
        variables[name] = {
            "units": units,
            "decay": str(archive.gain.describe(number)),
            "estimates": found.figures.get(number, {}),
            **_figures(gathered, tally),
            "scores": _scores(gathered, misfits),
        }
        pictures[name] = charts(gathered, timeline, units)
        warnings += [f"{name}: {doubt}" for doubt in _doubts(variables[name], job)]
    cycles = counted(int(timeline.is_output.sum()), "cycle")
    subject = (
        f"{os.path.basename(job.output.rstrip('/'))}: {cycles} from {timeline.label(0)} to "
        f"{timeline.label(-1)}."
    )
    described = json.loads(storage.without_secrets(json.dumps(_method(job) | {"output": None})))
    del described["output"]
    os.makedirs(os.path.dirname(path), exist_ok=True)
    storage.write(
        path,
        page.render(subject, variables, pictures, warnings, described).encode(errors="replace"),
        os.path.dirname(path),
    )
    return Report(html=html, variables=variables, warnings=warnings)


def _method(job: Job) -> dict[str, Any]:
    return {key: value for key, value in job.to_dict().items() if key not in EXECUTION_KEYS}


def _require_same_method(job: Job, stored: Job) -> None:
    ours, theirs = (
        _method(one.with_input_paths(lambda path: "somewhere")) for one in (job, stored)
    )
    if differing := [key for key in sorted({*ours, *theirs}) if ours.get(key) != theirs.get(key)]:
        raise InputError(
            str(job.output),
            f"it was made with another `{differing[0]}` than this job's",
            "Smooth again, or give the output alone in place of the job",
        )


def _number(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None


def _figures(gathered: FieldStatistics, tally: Tally) -> dict[str, Any]:
    total, counts, field = gathered.by_level.total(), gathered.counts, gathered.field
    shown = ["values", "missing analysis", "missing increment", "at a bound", "negative variance"]
    counts["missing increment"] = tally.counts["missing_increments"]
    return {
        "rms_correction": _number(total.rms("correction2")),
        "rms_displacement": _number(total.rms("shift2")),
        "filter_jump": _number(total.rms("increment2")),
        "smoothed_jump": _number(total.rms("jump2", "pairs")),
        "filter_sd": _number(total.rms("filter_variance", "with_sd")),
        "smoothed_sd": _number(total.rms("smoothed_variance", "with_sd")),
        "bias": {
            "mean_increment": _number(total.mean("increment")),
            "mean_shift": _number(total.mean("correction")),
            "biased_share": counts["biased points"] / counts["points"]
            if counts["points"]
            else None,
        },
        "counts": {
            key: counts[key]
            for key in shown + ["at the variance floor"] * (field.variance_floor is not None)
        },
    }


def _scores(gathered: FieldStatistics, misfits: Misfits | None) -> list[dict[str, Any]]:
    if misfits is None:
        return []
    squares, counts, level = (
        misfits.squares.sum(axis=1),
        misfits.counts.sum(axis=1),
        gathered.field.level_axis,
    )
    rows = [("all", squares.sum(axis=0), counts.sum())]
    if level is not None and len(counts) > 1:
        rows += [
            (gathered.grid.axes[level].label(n), squares[n], counts[n])
            for n in np.flatnonzero(counts).tolist()
        ]
    return [
        {
            "level": label,
            "observations": int(count),
            "filter_rmse": math.sqrt(before / count),
            "smoothed_rmse": math.sqrt(after / count),
            "reduction": 1 - math.sqrt(after / before) if before else None,
        }
        for label, (before, after), count in rows
    ]


def _doubts(figures: dict[str, Any], job: Job) -> list[str]:
    found, bias = [], figures["bias"]
    if (bias["biased_share"] or 0) > _BIASED_SHARE and not (
        job.remove_bias or figures["estimates"].get("bias_removed")
    ):
        found.append(
            f"the increments are persistent at {bias['biased_share']:.0%} of points, and shift "
            f"the mean by {bias['mean_shift']:.2g}. "
            "That helps if the model is biased and harms if the observations are; only "
            "independent data can tell"
        )
    if (
        figures["scores"]
        and figures["scores"][0]["smoothed_rmse"] > figures["scores"][0]["filter_rmse"]
    ):
        found.append(
            "the smoothed field is further from the independent data than the analysis was"
        )
    return found
