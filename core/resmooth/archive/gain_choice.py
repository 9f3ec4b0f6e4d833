"""The best gain that a job's options allow and its sources can feed."""

from dataclasses import dataclass

from resmooth.archive.archive import Field
from resmooth.archive.finding import members as ensembles
from resmooth.archive.finding.field_names import Choice, choose_fields
from resmooth.archive.finding.members import Members
from resmooth.archive.finding.sources import Files, Sources
from resmooth.archive.grids.grid import Grid
from resmooth.archive.time.timeline import Timeline
from resmooth.errors import InputError
from resmooth.gains.protocol import Gain
from resmooth.job.model import SPREAD_KEYS, Job

_FEWEST_MEMBERS = 3


@dataclass(frozen=True)
class Selection:
    gains: list[type[Gain]]
    """Best first. Which of them suits the grids is still to be seen."""
    members: dict[str, Members]
    """The analysis's and the forecast's, if the gain needs them."""
    fields: list[Choice]
    left_out: dict[str, str]


def select(job: Job, sources: Sources) -> Selection:
    gains, members = job._gains(), {}
    if of_members := [gain for gain in gains if "members" in gain.needs]:
        members = _find_members(job, sources, required=of_members == gains)
        gains = of_members if members else [gain for gain in gains if gain not in of_members]
    spreads = not members and (job.uncertainty or any("spreads" in gain.needs for gain in gains))
    fields, left_out = choose_fields(sources, spreads, members["analysis"].dim if members else None)
    without = [one["analysis"][1] for one in fields if one.keys().isdisjoint(SPREAD_KEYS)]
    if not (gains := [gain for gain in gains if not (without and "spreads" in gain.needs)]):
        wanted = (
            "no members, variances or assimilated observations"
            if job.gain == "auto"
            else "no variances"
        )
        raise InputError(
            job.analysis.label,
            f"--gain {job.gain} finds {wanted} for '{without[0]}'",
            "Give the observations that the filter assimilated, with --assimilated and "
            "--gain auto; or find the decay from independent data with `resmooth tune`",
        )
    if job.assimilated and job._has_decay and "departures" not in gains[0].needs:
        sources.notes.append("the assimilated observations were not needed")
    return Selection(gains, members, fields, left_out)


def set_up(
    gains: list[type[Gain]],
    sources: Sources,
    job: Job,
    fields: list[Field],
    grids: list[Grid],
    timeline: Timeline,
) -> Gain:
    """The first that suits the grids."""
    for kind in gains:
        if not (refusal := kind.unsuited(job, fields, grids)):
            gain = kind(job, fields, grids, timeline)
            chosen = f"{gain.name}{' with --motion' * ('motion' in gain.choices())}"
            note = f"--gain auto chose {chosen}, the best that these sources allow"
            sources.notes += [note] * (job.gain == "auto")
            return gain
    raise InputError(job.analysis.label, *refusal or ())


def _find_members(job: Job, sources: Sources, required: bool) -> dict[str, Members]:
    found = {}
    for role in ("analysis", "forecast"):
        files = sources.by_role[role]
        members = ensembles.along_a_dimension(files, job.member_dim) or ensembles.in_files(files)
        if members and members.count >= _FEWEST_MEMBERS:
            found[role] = members
        elif not required:
            return {}
        else:
            raise InputError(
                files.source.label,
                f"no ensemble of {_FEWEST_MEMBERS} or more members was found in the {role}",
                "Name their dimension with --member-dim, or give files with paths such as mem001",
            )
    ensembles.require_same_members(found["analysis"], found["forecast"], files.source.label)
    for role, members in found.items():
        if members.dim:  # To all but the reader, the field is then one member's.
            files = sources.by_role[role]
            one = {"select": files.source.select | {members.dim: members.start}}
            sources.by_role[role] = Files(files.source.model_copy(update=one), files.entries)
    return found
