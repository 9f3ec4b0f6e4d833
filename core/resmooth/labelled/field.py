"""Smooths one DataArray."""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import xarray as xr

from resmooth.archive.decay_rule import DecayRule, stated_values
from resmooth.archive.spacing import cadence, check_holes, cycles_between
from resmooth.description.decay import Kind, Profile
from resmooth.description.per_variable import Bounds
from resmooth.description.quantities import TIME_UNITS
from resmooth.errors import InputError, ResmoothWarning, counted
from resmooth.labelled.blocks import chunked_like, corrections, each_block, is_lazy
from resmooth.labelled.frame import Frame
from resmooth.output.attributes import derived_attributes, without_storage
from resmooth.smoothing import results
from resmooth.smoothing.plausibility import impossible_value


@dataclass(frozen=True)
class Options:
    kind: Kind
    dim: str | None
    lag: int | None
    iau: Literal["mean", "end"] | None
    iau_steps: int | None
    write_increment: bool
    allow_gaps: bool
    allow_extremes: bool


def _warn(message: str) -> None:
    warnings.warn(message, ResmoothWarning, stacklevel=2)


def smooth_field(
    name: str,
    given: dict[str, xr.DataArray],
    decay: float | str | Profile | xr.DataArray,
    bounds: Bounds | None,
    floor: float | None,
    options: Options,
) -> dict[str, xr.DataArray]:
    """The state, then `sd` and `smoother_increment` where they apply."""
    frame = Frame(given["analysis"], options.dim)
    arrays = {role: frame.place(role, array) for role, array in given.items()}
    arrays["decay"] = _decay_values(name, decay, frame, options.kind)
    lazy = [array for array in arrays.values() if is_lazy(array)]
    shape = arrays["analysis"].shape
    chunks = None
    if lazy:
        chunks = tuple(
            own if sum(own) == size else (size,)
            for own, size in zip(lazy[0].chunks, shape, strict=True)
        )
    arrays = {role: chunked_like(array, chunks) for role, array in arrays.items()}
    mask, decay_values = arrays.pop("mask", None), arrays.pop("decay")
    for role, array in arrays.items():
        check = partial(_checked, f"{role} '{name}'", role, options.allow_extremes)
        arrays[role] = each_block(
            check, array, *([] if mask is None else [mask]), dtype=array.dtype
        )

    analysis = arrays.pop("analysis")
    if "forecast" in arrays:
        increments = analysis.astype("f8") - arrays.pop("forecast")
    else:
        increments = arrays.pop("increments")
    gains, cycle_gains = _gains(name, decay_values, frame, options, chunks)
    correction = corrections(increments, gains, options.lag)
    if options.iau:
        correction = each_block(
            partial(_with_iau, options), correction, increments, cycle_gains, dtype="f8"
        )
    state = each_block(
        partial(_state, name, bounds),
        analysis,
        correction,
        increments,
        decay_values,
        dtype=analysis.dtype,
    )
    products = {"state": state}
    if arrays:
        terms = [
            each_block(partial(_variance_term, list(arrays), n), *arrays.values(), dtype="f8")
            for n in (0, 1)
        ]
        reduction = corrections(terms[1], gains**2, options.lag)
        products["sd"] = each_block(
            partial(_sd, name, floor), analysis, *terms, reduction, dtype=analysis.dtype
        )
    if options.write_increment:
        products["smoother_increment"] = (
            state - analysis if bounds else (correction + 0 * analysis).astype(analysis.dtype)
        )
    return {
        kind: _labelled(kind, name, values, given["analysis"], frame)
        for kind, values in products.items()
    }


def _labelled(
    kind: str, name: str, values: Any, analysis: xr.DataArray, frame: Frame
) -> xr.DataArray:
    if not (np.diff(frame.order) == 1).all():
        values = values[np.argsort(frame.order)]
    attrs = without_storage(analysis.attrs)
    attrs = attrs if kind == "state" else derived_attributes(name, attrs, kind)
    # Built afresh, so that the input's packing is not inherited through its encoding.
    array = xr.DataArray(
        values,
        analysis.coords,
        (frame.dim, *(dim for dim in analysis.dims if dim != frame.dim)),
        analysis.name,
        attrs,
    )
    array.name = analysis.name
    return array.transpose(*analysis.dims)


def _decay_values(name: str, decay: Any, frame: Frame, kind: Kind) -> Any:
    if not isinstance(decay, xr.DataArray):
        return stated_values(kind, decay, name, frame.grid, frame.clock)
    units, scale = str(decay.attrs.get("units", "")).lower(), 1.0
    if decay.dtype.kind == "m":
        decay, units = decay / np.timedelta64(1, "s"), "s"
    if kind == "tau":
        if (units in TIME_UNITS and not frame.clock.has_unit) or (
            units not in TIME_UNITS and frame.clock.calendar
        ):
            raise InputError(
                "tau",
                f"its units are '{units}', and the analysis's times are {frame.clock.describe()}",
                "Use timedelta values, or a `units` attribute such as 'days'",
            )
        scale = TIME_UNITS.get(units, frame.clock.unit)
    values = frame.place(kind, decay).astype("f8") * scale
    return each_block(partial(_in_range, kind), values, dtype="f8")


def _in_range(kind: Kind, values: np.ndarray) -> np.ndarray:
    if (wrong := values[(values < 0) | (values >= (1 if kind == "gamma" else np.inf))]).size:
        raise InputError(
            kind, f"it holds {wrong[0]:g}", "Give gamma in [0, 1), or tau of 0 or more"
        )
    return values


def _gains(name: str, values: Any, frame: Frame, options: Options, chunks: Any) -> tuple[Any, Any]:
    """To the next step, and over one cycle."""
    holes = check_holes(
        frame.ticks,
        frame.clock,
        frame.tolerance,
        with_gamma=options.kind == "gamma",
        allow_gaps=options.allow_gaps,
        name=name,
        where=lambda row: "analysis",
        warn=_warn,
    )
    down_time = (-1, *[1] * (values.ndim - 1))
    cycles = np.r_[cycles_between(frame.ticks, holes), 1].reshape(down_time)
    ticks = (
        np.r_[np.diff(frame.ticks), max(cadence(frame.ticks), 1)].astype(float).reshape(down_time)
    )
    rule = DecayRule(options.kind, "", None)

    def gains(cycles: np.ndarray, ticks: np.ndarray, values: np.ndarray) -> np.ndarray:
        return rule.gains(np.nan_to_num(values), cycles.ravel(), ticks.ravel())

    whole, single = (
        each_block(
            gains, chunked_like(spans, chunks), chunked_like(lengths, chunks), values, dtype="f8"
        )
        for spans, lengths in ((cycles, ticks), (np.ones_like(cycles), ticks / cycles))
    )
    return whole, single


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


def _with_iau(
    options: Options, correction: np.ndarray, increments: np.ndarray, gains: np.ndarray
) -> np.ndarray:
    assert options.iau
    return results.iau_corrections(
        correction, np.nan_to_num(increments), gains, options.iau, options.iau_steps
    )


def _warn_of_missing(name: str, noun: str, values: np.ndarray, analysis: np.ndarray) -> None:
    if count := np.count_nonzero(np.isnan(values) > np.isnan(analysis)):
        _warn(f"{name}: {counted(int(count), noun)} over a valid analysis counted as zero")


def _state(
    name: str,
    bounds: Bounds | None,
    analysis: np.ndarray,
    correction: np.ndarray,
    increments: np.ndarray,
    decay: np.ndarray,
) -> np.ndarray:
    if np.isnan(decay).any() and (np.isnan(decay) > np.isnan(analysis)).any():
        raise InputError(
            name, "the decay is missing where the analysis has a value", "Fill it in there"
        )
    _warn_of_missing(name, "missing increment", increments, analysis)
    state = (analysis + correction).astype(analysis.dtype)
    if bounds and (clipped := results.clip(state, *bounds)):
        _warn(f"{name}: {counted(clipped, 'smoothed value')} clipped to the bounds")
    return state


def _variance_term(roles: list[str], which: int, *arrays: np.ndarray) -> np.ndarray:
    return results.variance_terms(dict(zip(roles, arrays, strict=True)))[which]


def _sd(
    name: str,
    floor: float | None,
    analysis: np.ndarray,
    variance: np.ndarray,
    increments: np.ndarray,
    reduction: np.ndarray,
) -> np.ndarray:
    _warn_of_missing(name, "missing variance increment", increments, analysis)
    sd, negative = results.smoothed_sd(
        np.where(np.isnan(analysis), np.nan, variance), reduction, floor
    )
    if negative:
        fate = (
            "set missing (variance_floor sets a floor)" if floor is None else "raised to the floor"
        )
        _warn(f"{name}: {counted(negative, 'negative smoothed variance')} {fate}")
    return sd.astype(analysis.dtype)
