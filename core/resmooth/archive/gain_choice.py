"""Which gain a job's sources allow, and its settings for each variable."""

from dataclasses import dataclass

import numpy as np

from resmooth.archive.finding import members as ensembles
from resmooth.archive.finding.members import Members
from resmooth.archive.finding.sources import Files, Sources
from resmooth.archive.grids.grid import Grid, wraps_round
from resmooth.errors import InputError
from resmooth.job.job import Job
from resmooth.smoothing.members import Regression
from resmooth.smoothing.variance_gain import estimate_rho

USUAL_RADIUS = 4
FEWEST_MEMBERS = 3
_TRUSTED_MEMBERS, _TRUSTED_CYCLES, _TRUSTED_PAIRS = 10, 50, 3000
TUNE_INSTEAD = (
    "The decay cannot be found from analyses and increments alone: "
    "find it from independent data with `resmooth tune`, then give --gamma or --tau"
)


@dataclass(frozen=True)
class Ensemble:
    members: Members
    regression: Regression
    carried: int
    """Every member if their spread is wanted, or else 1, the mean."""

    def describe(self, dims: tuple[str, ...]) -> str:
        regression = self.regression
        over = " and ".join(dims[axis] for axis in regression.axes)
        reach = (
            "the whole state" if regression.radius is None else f"{regression.radius} points around"
        )
        where = f" in {over}{' (periodic)' * regression.periodic}" if over else ""
        return f"{self.members.count} members, regressed on {reach}{where}"


def find_ensemble(job: Job, sources: Sources) -> dict[str, Members]:
    """The analysis's and the forecast's members if the gain is to use them, else nothing."""
    if job.gain not in ("members", "auto") or (
        job.gain == "auto" and (job.lag is not None or job.iau)
    ):
        return {}
    found = {}
    for role in ("analysis", "forecast") if job.forecast else ():
        files = sources.by_role[role]
        members = ensembles.along_a_dimension(files, job.member_dim) or ensembles.in_files(files)
        if members and members.count >= FEWEST_MEMBERS:
            found[role] = members
        elif job.gain == "members":
            raise InputError(
                files.source.label,
                f"no ensemble of {FEWEST_MEMBERS} or more members was found in the {role}",
                "Name their dimension with --member-dim, or give files with paths such as mem001",
            )
        else:
            return {}
    if found:
        ensembles.require_same_members(
            found["analysis"], found["forecast"], sources.by_role["forecast"].source.label
        )
    for role, members in found.items():
        if members.dim:  # To all but the reader, the field is then one member's.
            source = sources.by_role[role].source
            source = source.model_copy(
                update={"select": source.select | {members.dim: members.start}}
            )
            sources.by_role[role] = Files(source, sources.by_role[role].entries)
    return found


def ensemble_warnings(members: Members) -> list[str]:
    if members.count >= _TRUSTED_MEMBERS:
        return []
    return [
        f"{members.count} members are a small sample for a regression: check the result against "
        "independent data, and consider a smaller --patch or --damping"
    ]


def sample_warnings(name: str, cycles: int, moments: np.ndarray) -> list[str]:
    pairs = moments[0][moments[0] > 0]
    warnings = []
    if cycles < _TRUSTED_CYCLES or not pairs.size or pairs.min() < _TRUSTED_PAIRS:
        fewest = int(pairs.min()) if pairs.size else 0
        warnings.append(
            f"{name}: rho was estimated from {cycles} cycles and as few as {fewest:,} values a "
            "level, a "
            f"sample too small to trust ({_TRUSTED_CYCLES} and {_TRUSTED_PAIRS:,} are advised); "
            "it can do harm"
        )
    if not estimate_rho(moments).any():
        warnings.append(
            f"{name}: rho was estimated as zero, so nothing changed; biased observations can "
            "cause that"
        )
    return warnings


def regression_for(
    grid: Grid,
    state_points: int,
    patch: int | str | None,
    periodic: bool | None,
    damping: float | None,
    ridge: float | None,
) -> Regression:
    """`state_points` counts every variable, since a small system is regressed on all of them."""
    damping = Regression.damping if damping is None else damping
    ridge = Regression.ridge if ridge is None else ridge
    if patch == "all" or (patch is None and state_points <= 2 * USUAL_RADIUS + 1):
        return Regression(None, damping=damping, ridge=ridge)
    radius = USUAL_RADIUS if patch is None else int(patch)
    long = [number for number, axis in enumerate(grid.axes) if axis.size > 1]
    axes = grid.horizontal_axes() or long[-1:]
    if not (axes and radius):
        return Regression(0, damping=damping, ridge=ridge)
    wraps = wraps_round(grid, axes[-1]) if periodic is None else periodic
    return Regression(radius, tuple(axes), wraps, damping, ridge)
