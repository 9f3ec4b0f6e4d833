"""The members gain on one DataArray."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from resmooth.archive.finding.members import Members, is_member_dim
from resmooth.archive.gain_choice import FEWEST_MEMBERS, ensemble_warnings, regression_for
from resmooth.errors import issue_warnings
from resmooth.job.job import Job
from resmooth.labelled.blocks import backwards, chunked_like, each_block, is_lazy
from resmooth.labelled.frame import Frame
from resmooth.labelled.prepared import checked_arrays, cycles_to_next, labelled, warn_of_missing
from resmooth.options.per_variable import Bounds
from resmooth.smoothing import results
from resmooth.smoothing.members import EnsembleSweep, Regression


def member_dim(array: xr.DataArray, named: str | None) -> str | None:
    for dim, size in array.sizes.items():
        declared = dim in array.coords and array[dim].attrs.get("standard_name") == "realization"
        if (
            dim == named if named else declared or is_member_dim(str(dim))
        ) and size >= FEWEST_MEMBERS:
            return str(dim)
    return None


def smooth_ensemble(
    name: str,
    given: dict[str, xr.DataArray],
    dim: str,
    bounds: Bounds | None,
    floor: float | None,
    job: Job,
    time_dim: str | None,
) -> dict[str, xr.DataArray]:
    original = given["analysis"]
    frame = Frame(original.transpose(dim, ...), time_dim)
    count, grid = original.sizes[dim], frame.grid
    issue_warnings(ensemble_warnings(Members(dim, 0, None, count)))
    positions = grid.positions and (grid.positions[0][0], grid.positions[1][0])
    grid = replace(grid, axes=grid.axes[1:], positions=positions)
    regression = regression_for(
        grid, math.prod(grid.shape), job.patch, job.periodic, job.damping, job.ridge
    )
    whole = range(len(grid.axes)) if regression.radius is None else regression.axes
    arrays, chunks = checked_arrays(
        name, given, {}, frame, job, whole=[1, *(2 + axis for axis in whole)]
    )
    analysis, forecast = arrays["analysis"], arrays["forecast"]
    linked = chunked_like(
        (cycles_to_next(name, frame, job) == 1).reshape(-1, *[1] * (analysis.ndim - 1)), chunks
    )
    corrections = backwards(partial(_advance, name, regression), analysis, forecast, linked)

    def product(kind: str) -> Any:
        pick = partial(_product, kind, bounds, floor)
        if kind == "members":
            return each_block(pick, analysis, corrections, dtype=analysis.dtype)
        if not is_lazy(analysis):
            return pick(analysis, corrections)
        return analysis.map_blocks(
            pick,
            corrections,
            dtype=analysis.dtype,
            drop_axis=1,
            meta=np.empty((0,) * (analysis.ndim - 1), analysis.dtype),
        )

    one = original.isel({dim: 0}, drop=True)
    kinds = ["state", *["sd"] * job.uncertainty, *["smoother_increment"] * job.write_increment]
    smoothed = {kind: labelled(kind, name, product(kind), one, frame) for kind in kinds}
    if job.write_members:
        smoothed["members"] = labelled("members", name, product("members"), original, frame)
    return smoothed


def _advance(
    name: str,
    regression: Regression,
    later: EnsembleSweep | None,
    analysis: np.ndarray,
    forecast: np.ndarray,
    linked: np.ndarray,
) -> tuple[EnsembleSweep, np.ndarray]:
    sweep = later.fork() if later else EnsembleSweep(np.zeros(analysis.shape[1:]), regression)
    mean = analysis.mean(axis=1, dtype=np.float64)
    increments = mean - forecast.mean(axis=1, dtype=np.float64)
    warn_of_missing(name, "missing increment", increments, mean)
    return sweep, sweep.advance(analysis, forecast, np.nan_to_num(increments), linked.ravel())


def _product(
    kind: str,
    bounds: Bounds | None,
    floor: float | None,
    analysis: np.ndarray,
    corrections: np.ndarray,
) -> np.ndarray:
    return results.ensemble_products(analysis, corrections, bounds, floor)[0][kind].astype(
        analysis.dtype
    )
