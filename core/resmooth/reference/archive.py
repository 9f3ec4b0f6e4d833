"""A filter's run, written as an archive that `resmooth smooth` reads."""

import os
import uuid
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from resmooth.netcdf_codec import NETCDF_LOCK
from resmooth.reference.checks import require
from resmooth.reference.linear_algebra import Array
from resmooth.reference.problem.observations import Indices, as_indices
from resmooth.reference.result import Result
from resmooth.version import __version__

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Archive:
    """A written archive: its file, its variables, and the times of the run that it holds.

    Args:
        path, variables: The NetCDF file, and the names of the fields in it.
        times: The cycle number of each record.

    Example:
        >>> y = ref.Observation(ref.Network([0], 1), [7])
        >>> system = ref.System(ref.LinearModel([[1]]), [y, y], mean=[1], covariance=1)
        >>> ref.write_archive(ref.kalman_filter(system), "kalman.nc").sources()["increments"]
        'kalman.nc#increment'
    """

    path: Path
    variables: tuple[str, ...]
    times: Indices

    def sources(self) -> dict[str, str]:
        """The source options of a `resmooth.Job` that smooths it."""
        keys = {"analysis": "analysis", "increment": "increments"}
        if "forecast_variance" in self.variables:
            keys |= {name: name for name in ("analysis_variance", "forecast_variance")}
        return {key: f"{self.path}#{name}" for name, key in keys.items()}


def _stored_times(result: Result, asked: ArrayLike | None) -> Indices:
    ends = result.window_ends
    if asked is None:
        return ends
    times = as_indices("times", asked)
    require(
        times.size and (np.diff(times) > 0).all() and np.isin(times, ends).all(),
        "times",
        "they do not rise, or one is not the end of a window",
        "Choose from the result's window_ends",
    )
    skipped = np.setdiff1d(ends[(times[0] < ends) & (ends < times[-1])], times)
    cause = "they skip an increment, which smoothing would then miss"
    require(not result.increments[skipped].any(), "times", cause, "Keep every analysis time")
    return times


def write_archive(
    result: Result,
    path: str | os.PathLike[str],
    *,
    times: ArrayLike | None = None,
    members: bool = True,
    overwrite: bool = False,
) -> Archive:
    """Write a cycling method's run as one NetCDF-4 file, in double precision.

    It holds `analysis`, `forecast` and `increment`, and where known `analysis_variance`,
    `forecast_variance`, `analysis_members`, `forecast_members` and `truth`. There is a record for
    each cycle, or for each window of a method that has windows, and gamma is per record.

    Args:
        result: A filter's or 4D-Var's result, in which no run blew up.
        path, overwrite: The file, in a folder that exists, and whether it may replace another.
        times: The records to keep, by default `result.window_ends`. No increment may be skipped.
        members: Whether to store an ensemble's members.

    Example:
        >>> y = ref.Observation(ref.Network([0], 1), [7])
        >>> system = ref.System(ref.LinearModel([[1]]), [None, y], mean=[1], covariance=1)
        >>> ref.write_archive(ref.kalman_filter(system), "run.nc").times.tolist()
        [0, 1, 2]
    """
    import netCDF4

    target = Path(path)
    forecast = result.needs("forecast", "write_archive", "Write the filter's run, not a smoother's")
    lost = result.blown_up | forecast.blown_up
    cause = f"{lost.sum()} of {lost.size} runs of {result.method} blew up"
    require(not lost.any(), str(target), cause, "Mend the filter first; more inflation often does")
    require(overwrite or not target.exists(), str(target), "it exists", "Give overwrite=True")
    require(target.parent.is_dir(), str(target), "its folder does not exist", "Create the folder")
    kept = _stored_times(result, times)
    fields: dict[str, Array | None] = {
        "analysis": result.mean,
        "forecast": forecast.mean,
        "increment": result.increments,
        "analysis_variance": result.variance,
        "forecast_variance": forecast.variance,
        "analysis_members": result.members if members else None,
        "forecast_members": forecast.members if members else None,
        "truth": result.system.truth,
    }
    known = {name: values for name, values in fields.items() if values is not None}
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
    try:
        with NETCDF_LOCK, netCDF4.Dataset(partial, "w") as file:
            file.setncatts(
                {
                    "title": f"A run of the {result.method}",
                    "source": f"resmooth {__version__} reference library",
                    "resmooth_reference_archive_version": FORMAT_VERSION,
                }
            )
            for name, values in known.items():
                stored = values[kept]
                runs = ["run"] * len(result.system.runs)
                axes = ["time", *runs, *["member"] * name.endswith("_members"), "variable"]
                for axis, length in zip(axes, stored.shape, strict=True):
                    if axis not in file.dimensions:
                        file.createDimension(axis, length)
                        labels = kept if axis == "time" else np.arange(length)
                        file.createVariable(axis, "i4", (axis,))[:] = labels
                variable = file.createVariable(name, "f8", tuple(axes))
                variable.long_name = name.replace("_", " ")
                variable[:] = stored
            file["time"].setncatts({"long_name": "cycle number", "axis": "T"})
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
    return Archive(target, tuple(known), kept)
