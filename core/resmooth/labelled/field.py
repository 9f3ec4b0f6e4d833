"""A pointwise gain on one DataArray."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from resmooth.archive.decay_rule import DecayRule, stated_values
from resmooth.archive.gain_choice import TUNE_INSTEAD, sample_warnings
from resmooth.archive.reading.aligned import UNCERTAINTY_ROLES
from resmooth.archive.time.spacing import cadence
from resmooth.errors import InputError, counted, issue_warnings
from resmooth.job.job import DECAY_KINDS, Job
from resmooth.labelled.blocks import Chunks, chunked_like, corrections, each_block
from resmooth.labelled.frame import Frame
from resmooth.labelled.prepared import checked_arrays, cycles_to_next, labelled, warn_of_missing
from resmooth.options.decay import Kind
from resmooth.options.per_variable import Bounds
from resmooth.options.quantities import TIME_UNITS
from resmooth.smoothing import results
from resmooth.smoothing.variance_gain import MemorySums, estimate_rho, variance_gains


def smooth_field(
    name: str,
    given: dict[str, xr.DataArray],
    decay: Any,
    bounds: Bounds | None,
    floor: float | None,
    job: Job,
    time_dim: str | None,
) -> dict[str, xr.DataArray]:
    """The state, then `sd` and `smoother_increment` where they apply."""
    frame = Frame(given["analysis"], time_dim)
    rule = DecayRule("rho" if decay is None else DECAY_KINDS[str(job.decay_key)], "", None)
    stated = {} if decay is None else {"decay": _decay_values(name, decay, frame, rule)}
    arrays, chunks = checked_arrays(name, given, stated, frame, job)
    analysis, cycles = arrays["analysis"], cycles_to_next(name, frame, job)
    increments = (
        analysis.astype("f8") - arrays["forecast"] if "forecast" in arrays else arrays["increments"]
    )
    spreads = {role: arrays[role] for role in UNCERTAINTY_ROLES if role in arrays}
    if job.gain and not spreads:
        raise InputError(
            name, f"gain='{job.gain}' finds neither members nor variances", TUNE_INSTEAD
        )
    terms = [
        each_block(partial(_variance_term, list(spreads), n), *spreads.values(), dtype="f8")
        for n in range(3 * bool(spreads))
    ]
    if decay is None:
        rho = _estimated_rho(
            name, frame, [analysis, increments, terms[0], terms[2]], cycles, chunks
        )
        arrays["decay"] = chunked_like(rho, chunks)

    ticks = np.r_[np.diff(frame.ticks), max(cadence(frame.ticks), 1)].astype(float)
    gains = _gains(rule, arrays["decay"], cycles, ticks, chunks)
    if job.gain:
        following = chunked_like(np.concatenate([terms[2][1:], 0 * terms[2][:1]]), chunks)
        gains = each_block(partial(_variance_gains, job), terms[0], following, gains, dtype="f8")
    correction = corrections(increments, gains, job.lag)
    if job.iau:
        one_cycle = _gains(rule, arrays["decay"], np.ones_like(cycles), ticks / cycles, chunks)
        correction = each_block(
            partial(_with_iau, job), correction, increments, one_cycle, dtype="f8"
        )
    state = each_block(
        partial(_state, name, bounds),
        analysis,
        correction,
        increments,
        arrays["decay"],
        dtype=analysis.dtype,
    )
    products = {"state": state}
    if spreads and job.uncertainty:
        reduction = corrections(terms[1], gains**2, job.lag)
        reduction = (
            np.fmin(reduction, terms[0]) if job.gain else reduction
        )  # Only rounding differs.
        products["sd"] = each_block(
            partial(_sd, name, floor), analysis, *terms[:2], reduction, dtype=analysis.dtype
        )
    if job.write_increment:
        change = state - analysis if bounds else correction + 0 * analysis
        products["smoother_increment"] = change.astype(analysis.dtype)
    return {
        kind: labelled(kind, name, values, given["analysis"], frame)
        for kind, values in products.items()
    }


def _decay_values(name: str, decay: Any, frame: Frame, rule: DecayRule) -> Any:
    kind: Kind = rule.kind
    if not isinstance(decay, xr.DataArray):
        return stated_values(kind, decay, name, frame.grid, frame.clock)
    units, scale = str(decay.attrs.get("units", "")).lower(), 1.0
    if decay.dtype.kind == "m":
        decay, units = decay / np.timedelta64(1, "s"), "s"
    if kind == "tau":
        if not frame.clock.has_unit if units in TIME_UNITS else frame.clock.calendar:
            raise InputError(
                "tau",
                f"its units are '{units}', and the analysis's times are {frame.clock.describe()}",
                "Use timedelta values, or a `units` attribute such as 'days'",
            )
        scale = TIME_UNITS.get(units, frame.clock.unit)
    return each_block(
        partial(_in_range, rule), frame.place(kind, decay).astype("f8") * scale, dtype="f8"
    )


def _in_range(rule: DecayRule, values: np.ndarray) -> np.ndarray:
    if (wrong := values[~rule.allows(values) & ~np.isnan(values)]).size:
        raise InputError(
            rule.kind,
            f"it holds {wrong[0]:g}",
            "Give gamma in [0, 1), rho in [0, 1] or tau of 0 or more",
        )
    return values


def _estimated_rho(
    name: str, frame: Frame, arrays: list[Any], cycles: np.ndarray, chunks: Chunks
) -> np.ndarray:
    """Reads the inputs now, a chunk of time after another."""
    shape, level = frame.grid.shape, frame.grid.level_axis
    sums, stop = MemorySums(shape, level), len(cycles)
    for length in reversed(chunks[0] if chunks else [stop]):
        steps, stop = slice(stop - length, stop), stop - length
        values = np.asarray(np.stack([array[steps] for array in arrays]))
        sums.add(values[0], values[1], values[2:], cycles[steps] == 1)
    issue_warnings(sample_warnings(name, len(cycles), sums.moments()))
    return estimate_rho(sums.moments()).reshape(
        1, *(-1 if n == level else 1 for n in range(len(shape)))
    )


def _gains(
    rule: DecayRule, decay: Any, cycles: np.ndarray, ticks: np.ndarray, chunks: Chunks
) -> Any:
    def gains(cycles: np.ndarray, ticks: np.ndarray, values: np.ndarray) -> np.ndarray:
        return rule.gains(np.nan_to_num(values), cycles.ravel(), ticks.ravel())

    lengths = (
        chunked_like(one.reshape(-1, *[1] * (decay.ndim - 1)), chunks) for one in (cycles, ticks)
    )
    return each_block(gains, *lengths, decay, dtype="f8")


def _variance_gains(
    job: Job, analysis: np.ndarray, following: np.ndarray, rho: np.ndarray
) -> np.ndarray:
    return variance_gains(rho, analysis, following, job.gain_form or "root")


def _with_iau(
    job: Job, correction: np.ndarray, increments: np.ndarray, gains: np.ndarray
) -> np.ndarray:
    assert job.iau
    return results.iau_corrections(
        correction, np.nan_to_num(increments), gains, job.iau, job.iau_steps
    )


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
    warn_of_missing(name, "missing increment", increments, analysis)
    state = (analysis + correction).astype(analysis.dtype)
    if bounds and (clipped := results.clip(state, *bounds)):
        issue_warnings([f"{name}: {counted(clipped, 'smoothed value')} clipped to the bounds"])
    return state


def _variance_term(roles: list[str], which: int, *arrays: np.ndarray) -> np.ndarray:
    """Pa, Pf - Pa or Pf."""
    given = dict(zip(roles, arrays, strict=True))
    return results.forecast_variance(given) if which == 2 else results.variance_terms(given)[which]


def _sd(
    name: str,
    floor: float | None,
    analysis: np.ndarray,
    variance: np.ndarray,
    increments: np.ndarray,
    reduction: np.ndarray,
) -> np.ndarray:
    warn_of_missing(name, "missing variance increment", increments, analysis)
    sd, negative = results.smoothed_sd(
        np.where(np.isnan(analysis), np.nan, variance), reduction, floor
    )
    if negative:
        fate = (
            "set missing (variance_floor sets a floor)" if floor is None else "raised to the floor"
        )
        issue_warnings([f"{name}: {counted(negative, 'negative smoothed variance')} {fate}"])
    return sd.astype(analysis.dtype)
