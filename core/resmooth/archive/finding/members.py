"""Finds an ensemble's members: along a dimension, among DART's copies, or in a file each."""

import re
from dataclasses import dataclass, replace

import numpy as np

from resmooth.archive.conventions import coordinates
from resmooth.archive.finding.sources import Files
from resmooth.archive.grids.grid import read_values
from resmooth.archive.time.series import Series
from resmooth.errors import InputError, listing

_MEMBER_DIM = re.compile(r"(ens(emble)?_?)?members?(_id)?|number|realization|ens|ensemble", re.I)
_MEMBER_IN_PATH = re.compile(r"(?<![a-z])(?:member|mem|ens)[-_.]?(\d+)", re.I)
_COPY_OF_A_MEMBER = re.compile(r"ensemble member\s+(\d+)")


@dataclass(frozen=True)
class Members:
    dim: str | None
    """None where each has its own files."""
    start: int
    labels: tuple[object, ...] | None
    count: int

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.count)


def along_a_dimension(files: Files, named: str | None) -> Members | None:
    wanted = [files.variables[name] for name in files.source.names if name in files.variables]
    dims = [dim for one in wanted or files.variables.values() for dim in one.dims]
    for dim in dict.fromkeys(dims):
        coordinate = files.variables.get(dim)
        declared = coordinate is not None and coordinate.text("standard_name") == "realization"
        is_copy = dim == "copy" and files.source.select.get(dim) in (None, "ensemble mean")
        likely = dim == named if named else is_copy or declared or _MEMBER_DIM.fullmatch(dim)
        if likely and (is_copy or dim not in files.source.select):
            return _members_of(files, dim)
    return None


def _members_of(files: Files, dim: str) -> Members | None:
    found: dict[object, tuple[str, Members | None]] = {}
    for entry in files.entries:
        sizes = [
            one.shape[one.dims.index(dim)] for one in entry.variables.values() if dim in one.dims
        ]
        if not sizes or (sizes[0], entry.fingerprints) in found:
            continue
        members: Members | None = Members(dim, 0, None, sizes[0])
        with entry.opened() as container:
            for one in entry.variables.values():
                if one.dims[:1] == (dim,) and dim == "copy" and coordinates.is_text(one):
                    members = _among_copies(dim, read_values(container, one))
                    break
                if one.name == dim and one.dims == (dim,):
                    members = Members(dim, 0, tuple(read_values(container, one).tolist()), sizes[0])
        found[sizes[0], entry.fingerprints] = entry.label, members
    (first_label, first), *others = found.values()
    for label, members in others:
        if members != first:
            raise InputError(
                label,
                f"its members differ from those in {first_label}",
                "Use files of one ensemble, with its members in one order",
            )
    return first


def _among_copies(dim: str, labels: np.ndarray) -> Members | None:
    matches = [_COPY_OF_A_MEMBER.fullmatch(label) for label in labels]
    at = [position for position, match in enumerate(matches) if match]
    if not at or at[-1] - at[0] + 1 != len(at):
        return None
    return Members(dim, at[0], tuple(int(match[1]) for match in matches if match), len(at))


def member_in_path(path: str) -> re.Match[str] | None:
    return next(reversed(list(_MEMBER_IN_PATH.finditer(path))), None)


def in_files(files: Files) -> Members | None:
    """Each path names its member, as in mem003/ or analysis_member_0003.nc."""
    matches = [member_in_path(entry.label) for entry in files.entries]
    numbers = sorted({int(match[1]) for match in matches if match})
    return (
        Members(None, 0, tuple(numbers), len(numbers))
        if all(matches) and len(numbers) > 1
        else None
    )


def require_same_members(analysis: Members, forecast: Members, where: str) -> None:
    labelled = analysis.labels and forecast.labels and bool(analysis.dim) == bool(forecast.dim)
    if analysis.count != forecast.count or (labelled and analysis.labels != forecast.labels):
        ours, theirs = (listing(one.labels or [one.count], 6) for one in (forecast, analysis))
        raise InputError(
            where,
            f"its {forecast.count} members ({ours}) are not the analysis's {analysis.count} "
            f"({theirs})",
            "Give each member's own forecast, in the same order",
        )


def one_row_a_cycle(series: Series, members: Members) -> Series:
    """Gather the members' records at each time into the columns of one row."""
    assert members.labels
    matches = [member_in_path(entry.label) for entry in series.entries]
    own = np.array([members.labels.index(int(match[1])) for match in matches if match])
    series = series.take(np.lexsort((own[series.file[:, 0]], series.ticks)))
    firsts = np.flatnonzero(np.r_[True, np.diff(series.ticks) != 0])
    expected = np.arange(len(series.ticks)) % members.count
    wrong = np.flatnonzero(own[series.file[:, 0]] != expected)
    counts = np.diff(np.r_[firsts, len(series.ticks)])
    if wrong.size or (counts != members.count).any():
        row = int(min([*wrong[:1], *firsts[counts != members.count][:1]]))
        present = own[series.file[series.ticks == series.ticks[row], 0]]
        raise InputError(
            series.label(row),
            f"cycle {series.clock.label(series.ticks[row])} of '{series.name}' has the members "
            f"{listing(members.labels[n] for n in present)}, not each of the {members.count} once",
            "Restore the missing member, or narrow the glob",
        )
    shape = (-1, members.count)
    return replace(
        series.take(firsts), file=series.file.reshape(shape), record=series.record.reshape(shape)
    )
