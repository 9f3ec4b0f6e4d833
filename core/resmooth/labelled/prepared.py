"""Labelled inputs as checked plain arrays that are chunked alike, and results labelled again."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from resmooth.archive.time.spacing import check_holes, cycles_between
from resmooth.errors import InputError, counted, issue_warnings
from resmooth.job.job import Job
from resmooth.labelled.blocks import Chunks, chunked_like, each_block, is_lazy
from resmooth.labelled.frame import Frame
from resmooth.output.attributes import derived_attributes, without_storage
from resmooth.smoothing.plausibility import impossible_value


def checked_arrays(
    name: str,
    given: dict[str, xr.DataArray],
    plain: dict[str, Any],
    frame: Frame,
    job: Job,
    whole: Sequence[int] = (),
) -> tuple[dict[str, Any], Chunks]:
    """`plain` arrays are only chunked. The axes in `whole` are left in one chunk."""
    arrays = {role: frame.place(role, array) for role, array in given.items()}
    shape, chunks = arrays["analysis"].shape, None
    if lazy := [array for array in (*arrays.values(), *plain.values()) if is_lazy(array)]:
        pairs = enumerate(zip(lazy[0].chunks, shape, strict=True))
        chunks = tuple(
            own if sum(own) == size and axis not in whole else (size,)
            for axis, (own, size) in pairs
        )
    mask = [chunked_like(arrays.pop("mask"), chunks)] if "mask" in arrays else []
    for role, array in arrays.items():
        check = partial(_checked, f"{role} '{name}'", role, job.allow_extremes)
        arrays[role] = each_block(check, chunked_like(array, chunks), *mask, dtype=array.dtype)
    return arrays | {role: chunked_like(array, chunks) for role, array in plain.items()}, chunks


def _checked(
    where: str, role: str, allow_extremes: bool, values: np.ndarray, mask: np.ndarray | None = None
) -> np.ndarray:
    if mask is not None:
        values = np.where((mask == 0) | np.isnan(mask), np.nan, values)
    low, high = float(np.fmin.reduce(values, None)), float(np.fmax.reduce(values, None))
    wrong = impossible_value(values, low, high, allow_extremes=allow_extremes)
    if wrong is None and role.endswith(("_sd", "_variance")) and low < 0:
        wrong, values = (None, np.maximum(values, 0)) if low > -1e-4 * high else (low, values)
    if wrong is not None:
        raise InputError(
            where,
            f"it holds {wrong:g}, which is not data and would spoil every earlier time",
            "Mask it if it is a fill, cut the series before a filter diverges, or pass "
            "allow_extremes=True if it is real",
        )
    return values


def cycles_to_next(name: str, frame: Frame, job: Job) -> np.ndarray:
    holes = check_holes(
        frame.ticks,
        frame.clock,
        frame.tolerance,
        with_gamma=job.gamma is not None,
        allow_gaps=job.allow_gaps,
        name=name,
        where=lambda row: "analysis",
        warn=lambda text: issue_warnings([text]),
    )
    return np.r_[cycles_between(frame.ticks, holes), 1]


def warn_of_missing(name: str, noun: str, values: np.ndarray, analysis: np.ndarray) -> None:
    if count := int(np.count_nonzero(np.isnan(values) > np.isnan(analysis))):
        issue_warnings([f"{name}: {counted(count, noun)} over a valid analysis counted as zero"])


def labelled(kind: str, name: str, values: Any, like: xr.DataArray, frame: Frame) -> xr.DataArray:
    if not (np.diff(frame.order) == 1).all():
        values = values[np.argsort(frame.order)]
    attrs = without_storage(like.attrs)
    attrs = attrs if kind == "state" else derived_attributes(name, attrs, kind)
    dims = (frame.dim, *(dim for dim in frame.grid.dims if dim in like.dims))
    # Built afresh, so that the input's packing is not inherited through its encoding.
    array = xr.DataArray(values, like.coords, dims, attrs=attrs)
    array.name = like.name
    return array.transpose(*like.dims)
