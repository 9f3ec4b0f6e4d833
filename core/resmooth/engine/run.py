"""A job from start to finish: open, plan, stage, sweep, judge, publish."""

import json
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from resmooth import storage
from resmooth.archive.archive import Archive
from resmooth.archive.assembly import open_archive
from resmooth.archive.finding.catalogue import Admit, store_stamp
from resmooth.engine.checks.findings import judge
from resmooth.engine.checks.tally import Tally
from resmooth.engine.execution import graph
from resmooth.engine.execution.receipt import Receipt
from resmooth.engine.execution.tasks import Work, fitted
from resmooth.engine.planning import disk
from resmooth.engine.planning.layout import Layout, Sizes
from resmooth.engine.planning.plan import Plan
from resmooth.engine.planning.planner import Planner, Resources
from resmooth.engine.summary import Summary, VariableSummary
from resmooth.errors import InputError, Unavailable, issue_warnings
from resmooth.job.model import NO_DECAY, Job
from resmooth.output import revisions
from resmooth.output.attributes import Provenance
from resmooth.output.destination import Destination
from resmooth.output.locking import exclusive
from resmooth.output.staging import Staging, Workspace, identity, run_id
from resmooth.output.tile_files import cut_into_tiles
from resmooth.progress import Progress, silent


def run(job: Job, *, progress: Progress | None = None) -> Summary:
    """Smooth an archive on disk, and write the result to `job.output`.

    Refused input raises `InputError` and leaves no output. Each of the summary's warnings is also
    issued as a `ResmoothWarning`.

    Args:
        job: With a decay or a gain, and an output.
        progress: Called with (stage, done, total), perhaps from several threads. An exception
            from it stops the run, which can then be resumed.

    Example:
        >>> job = resmooth.Job(analysis="an.nc", increments="inc.nc", gamma=0.7, output="s.nc")
        >>> resmooth.run(job).cycles
        30
    """
    summary = execute(job, progress or silent)
    issue_warnings(summary.warnings)
    return summary


def execute(
    job: Job,
    progress: Progress = silent,
    sizes: Sizes = Sizes(),  # noqa: B008
    *,
    admit: Admit | None = None,
    before_publishing: Callable[[], None] = lambda: None,
) -> Summary:
    """`run` with the hooks that a service needs. Either may raise to stop the job."""
    if job.output is None:
        raise InputError(
            "job", "there is no output", "Give --output: a .nc file, a .zarr store or a folder"
        )
    if not job._has_decay:
        raise InputError(
            "job", NO_DECAY, "Give --assimilated and --gain auto to have it worked out"
        )
    attempt = _Attempt(job, Destination.of(job.output), progress, sizes)
    with ExitStack() as stack:
        return attempt.run(stack, admit, before_publishing)


def resources_for(job: Job, stack: ExitStack) -> tuple[Any, Resources]:
    """A Dask client if the job names a scheduler, and what there is to compute with."""
    if not job.scheduler:
        return None, Resources.local(job.workers)
    from resmooth.engine.execution.cluster import cluster_resources, connect

    client = stack.enter_context(connect(job.scheduler))
    return client, cluster_resources(client, job.workers)


class _Attempt:
    def __init__(
        self, job: Job, destination: Destination, progress: Progress, sizes: Sizes
    ) -> None:
        self.job, self.destination, self.progress, self.sizes = job, destination, progress, sizes
        self.staging, self.started = Staging(destination), time.perf_counter()
        self.notes: list[str] = []

    def run(
        self, stack: ExitStack, admit: Admit | None, before_publishing: Callable[[], None]
    ) -> Summary:
        job, destination, staging = self.job, self.destination, self.staging
        if destination.is_taken() and not (job.overwrite or job.resume):
            raise self._taken()
        archive = open_archive(job, self.progress, admit)
        if job.resume and job.gain == "auto":
            archive = self._as_it_began(archive, admit)
        destination.refuse_overlap(archive)
        client, resources = resources_for(job, stack)
        planner = Planner(archive, destination.form, resources, self.sizes)
        destination.refuse_unstorable_names(planner.blueprints.names())

        stack.enter_context(exclusive(staging.lock, destination.label))
        staging.load()
        stack.callback(staging.remove_if_idle)
        ours = identity(archive, planner.blueprints)
        is_ours = (
            job.resume
            and destination.is_taken()
            and destination.attribute("resmooth_run") == run_id(ours)
        )
        if is_ours:
            lost = destination.lost_part(
                (name for one in planner.targets for name in one.files), run_id(ours)
            )
            if lost is None:
                staging.clear()
                return self._summary(archive, {}, {}, [], ["the output was already complete"], 0, 0)
            self.notes.append(f"the output had lost {lost}, and was written again")
        plan = self._prepare(planner, ours, is_ours)
        workspace = staging.workspace()
        stack.callback(staging.stop_tasks, workspace)
        provenance = Provenance(
            staging.record["described"], run_id(ours), staging.record["started"]
        )
        nodes = graph.list_nodes(plan)
        needed = graph.unfinished(nodes, workspace)
        disk.require_space(destination, disk.working_bytes(plan) - sum(workspace.sizes().values()))
        if client:
            from resmooth.engine.execution.cluster import require_shared_view

            require_shared_view(client, archive, workspace)

        try:
            blueprint = plan.blueprint(0, provenance)
            graph.execute(Work(plan, workspace, provenance), nodes, needed, client, self.progress)
            tallies = _add_up(plan, workspace, list(nodes))
            found = [
                text
                for n, field in enumerate(archive.fields)
                for text in judge(archive, field, tallies[n])
            ]
            _, estimates, doubts = fitted(archive, workspace)
            if plan.form == "zarr":
                from resmooth.output import zarr_output

                zarr_output.write_copies(workspace, blueprint, plan.zarr_format)
            _require_unchanged_stores(archive)
        except InputError as error:
            # A bad input must change, and then this work cannot be resumed.
            if not isinstance(error, Unavailable):
                staging.clear()
            raise
        workspace = cut_into_tiles(workspace, planner.targets)
        before_publishing()
        if plan.form == "zarr":
            workspace.require_current()
            zarr_output.write_metadata(workspace, blueprint, plan.zarr_format)
        staging.publish(workspace)
        staging.clear()
        return self._summary(
            archive, tallies, estimates, found + doubts, [], len(nodes), len(nodes) - len(needed)
        )

    def _as_it_began(self, archive: Archive, admit: Admit | None) -> Archive:
        """`auto` improves between releases, but a run keeps the gain that it started with."""
        if not (stored := self.staging.recorded_job() or self._finished_job()):
            return archive
        if (choices := revisions.chosen(stored, archive.gain)) == archive.gain.choices():
            return archive
        return replace(
            open_archive(self.job._explicit(choices), self.progress, admit), job=self.job
        )

    def _finished_job(self) -> dict[str, Any] | None:
        stored = self.destination.is_taken() and self.destination.attribute("resmooth_job")
        return json.loads(stored) if stored else None

    def _taken(self) -> InputError:
        return InputError(
            self.destination.label,
            "the output already exists",
            "Give --overwrite to replace it, or choose another --output",
        )

    def _prepare(self, planner: Planner, ours: dict[str, Any], is_ours: bool) -> Plan:
        job, destination, staging = self.job, self.destination, self.staging
        resuming = job.resume and bool(staging.record)
        if resuming:
            staging.require_same(ours)
        elif staging.has_progress() and not job.overwrite:
            raise InputError(
                destination.label,
                "an interrupted run has done a part of this output",
                "Give --resume to carry on, or --overwrite to start afresh",
            )
        may_replace = is_ours or job.overwrite
        may_replace |= resuming and bool(staging.record["described"].get("overwrite"))
        stray = (
            storage.is_url(destination.path)
            and not staging.record
            and storage.exists(destination.path)
        )
        if destination.is_taken() or stray:
            if not may_replace:
                raise self._taken()
            destination.refuse_replacing_other_files()
        if resuming and staging.record.get("rules") == ours.get("rules"):
            return planner.plan(Layout(**staging.record["layout"]))
        if resuming:
            self.notes.append("started afresh, as an earlier release read this archive otherwise")
        layout = planner.choose()
        plan = planner.plan(layout)
        explicit = job._explicit(planner.archive.gain.choices())
        staging.start(ours, _without_secrets(explicit.to_dict()), layout.to_dict())
        return plan

    def _summary(
        self,
        archive: Archive,
        tallies: dict[int, Tally],
        estimates: dict[int, dict[str, Any]],
        found: list[str],
        notes: list[str],
        tasks: int,
        reused: int,
    ) -> Summary:
        timeline = archive.timeline
        return Summary(
            output=self.destination.label,
            cycles=int(timeline.is_output.sum()),
            start=timeline.label(0),
            end=timeline.label(int(timeline.is_output.nonzero()[0][-1])),
            convention=archive.convention,
            gain=archive.gain.name,
            variables={
                field.name: VariableSummary._of(
                    archive, number, tallies.get(number), estimates.get(number, {})
                )
                for number, field in enumerate(archive.fields)
            },
            left_out=archive.left_out,
            notes=archive.notes + self.notes + notes,
            warnings=archive.warnings + found,
            tasks=tasks,
            tasks_reused=reused,
            seconds=round(time.perf_counter() - self.started, 3),
        )


def _without_secrets(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_secrets(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_secrets(item) for item in value]
    return storage.without_secrets(value) if isinstance(value, str) else value


def _add_up(plan: Plan, workspace: Workspace, tasks: list[str]) -> dict[int, Tally]:
    steps = slice(0, len(plan.archive.timeline.ticks))
    totals = {number: Tally.empty(steps) for number in range(len(plan.archive.fields))}
    for task in tasks:
        if (receipt := Receipt.load(workspace, task)) is None:
            raise OSError(f"the staged record of task {task} has disappeared; --resume redoes it")
        for number, tally in receipt.tallies.items():
            totals[number].add(tally)
    return totals


def _require_unchanged_stores(archive: Archive) -> None:
    """Unlike an archive's files, stores and observations are not checked as they are opened."""
    stores: list[Any] = [entry for entry in archive.entries if entry.is_zarr]
    for entry in stores + archive.referred + archive.assimilated:
        is_store = getattr(entry, "is_zarr", False) or storage.is_folder(entry.path)
        stamp = store_stamp if is_store else storage.stamp
        if stamp(entry.path) != entry.stamp:
            raise InputError(
                entry.label,
                "it changed while resmooth was running",
                "Run again once nothing is writing to it",
            )
