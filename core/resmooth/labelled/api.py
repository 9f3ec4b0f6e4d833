"""`resmooth.smooth`."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import xarray as xr

from resmooth.description.decay import Kind
from resmooth.description.per_variable import Bounds, each
from resmooth.description.source import Source
from resmooth.errors import InputError, listing
from resmooth.job import Job
from resmooth.labelled.field import Options, smooth_field
from resmooth.labelled.frame import find_time_dim

Labelled = xr.DataArray | xr.Dataset


def smooth(
    analysis: Labelled,
    increments: Labelled | None = None,
    *,
    forecast: Labelled | None = None,
    gamma: Any = None,
    tau: Any = None,
    lag: int | None = None,
    analysis_variance: Labelled | None = None,
    forecast_variance: Labelled | None = None,
    analysis_sd: Labelled | None = None,
    forecast_sd: Labelled | None = None,
    variance_increments: Labelled | None = None,
    mask: Labelled | None = None,
    variance_floor: float | Mapping[str, float] | None = None,
    bounds: tuple[float | None, float | None] | Mapping[str, Any] | None = None,
    iau: Literal["mean", "end"] | None = None,
    iau_steps: int | None = None,
    write_increment: bool = False,
    allow_gaps: bool = False,
    allow_extremes: bool = False,
    dim: str | None = None,
) -> Any:
    """Add later increments, decayed, to earlier analyses (Dong et al. 2023).

    With analysis A, increment I = A - forecast, and error variances Pa and Pf, from SI = V = 0
    at the last cycle:

        SI_t = g_t (SI_{t+1} + I_{t+1})                S_t  = A_t + SI_t
        V_t  = g_t^2 (V_{t+1} + Pf_{t+1} - Pa_{t+1})   Ps_t = Pa_t - V_t

    where g_t is `gamma`, or exp(-(time_{t+1} - time_t) / `tau`). Either may be one value, a list
    or `Profile` over levels, a DataArray, or a mapping of those by variable. The other options
    are those of `Job`; `dim` names the time dimension where it is not evident.

    A DataArray gives a DataArray. With a Dataset, uncertainty or `write_increment`, the result is
    a Dataset of `<name>`, `<name>_sd` and `<name>_smoother_increment`. It is lazy if an input is,
    and then refusals and warnings about values come when it is computed.

    Dong, Bannister, Chen, Fowler and Haines (2023), doi:10.5194/gmd-16-4233-2023.
    """
    sources = {
        "analysis": analysis,
        "increments": increments,
        "forecast": forecast,
        "analysis_variance": analysis_variance,
        "forecast_variance": forecast_variance,
        "analysis_sd": analysis_sd,
        "forecast_sd": forecast_sd,
        "variance_increments": variance_increments,
        "mask": mask,
    }
    given = {role: data for role, data in sources.items() if data is not None}
    for role, data in given.items():
        if not isinstance(data, Labelled):
            raise InputError(
                role,
                f"it is a {type(data).__name__}",
                "Pass a DataArray or Dataset; `resmooth.run` takes paths",
            )
    names = _names(given, dim)
    kind: Kind = "gamma" if tau is None else "tau"
    decay = gamma if tau is None else tau
    fields = {
        key: value
        for key, value in (
            decay.items() if isinstance(decay, Mapping) else dict.fromkeys(names, decay).items()
        )
        if isinstance(value, xr.DataArray)
    }

    # The options are checked by the model that every other front end uses.
    stated = dict.fromkeys(fields, 1 if kind == "tau" else 0)
    job = Job.parse(
        dict.fromkeys(given, "in memory")
        | {
            "gamma": gamma,
            "tau": tau,
            "lag": lag,
            "iau": iau,
            "iau_steps": iau_steps,
            "variance_floor": variance_floor,
        }
        | ({kind: {**decay, **stated} if isinstance(decay, Mapping) else stated} if fields else {})
        | {
            "bounds": bounds
            if bounds is None or isinstance(bounds, Mapping)
            else dict.fromkeys(names, bounds)
        },
        where="resmooth.smooth",
    )
    decays: dict[str, Any] = each(kind, getattr(job, kind), names) | fields
    limits: dict[str, Bounds] = each("bounds", job.bounds, names)
    floors: dict[str, float] = each("variance_floor", job.variance_floor, names)
    options = Options(
        kind, dim, job.lag, job.iau, job.iau_steps, write_increment, allow_gaps, allow_extremes
    )

    smoothed = {}
    for name in names:
        if isinstance(decays.get(name), Source | None):
            raise InputError(
                kind,
                f"there is no value, profile or DataArray for '{name}'",
                "Give one; only `resmooth.run` opens files",
            )
        arrays = _arrays(given, name)
        for product, array in smooth_field(
            name, arrays, decays[name], limits.get(name), floors.get(name), options
        ).items():
            smoothed[name if product == "state" else f"{name}_{product}"] = array
    if isinstance(analysis, xr.DataArray):
        return smoothed[names[0]] if len(smoothed) == 1 else xr.Dataset(smoothed)
    bounds_names = {
        one.attrs.get("bounds") or one.encoding.get("bounds") for one in analysis.coords.values()
    }
    kept = {
        name: one
        for name, one in analysis.data_vars.items()
        if name in bounds_names or "grid_mapping_name" in one.attrs
    }
    return xr.Dataset({**smoothed, **kept}, attrs=analysis.attrs)


def _names(given: dict[str, Labelled], dim: str | None) -> list[str]:
    analysis = given["analysis"]
    if isinstance(analysis, xr.DataArray):
        return [str(analysis.name or "state")]
    role = "increments" if "increments" in given else "forecast"
    partner = given.get(role, analysis)
    theirs = [partner.name] if isinstance(partner, xr.DataArray) else list(partner.data_vars)
    bounds = {one.attrs.get("bounds") for one in analysis.coords.values()}
    names = [
        str(name)
        for name, array in analysis.data_vars.items()
        if name in theirs
        and name not in bounds
        and np.issubdtype(array.dtype, np.floating)
        and find_time_dim(array, dim)
    ]
    if not names:
        raise InputError(
            role,
            f"none of its variables ({listing(theirs)}) is a floating-point field with time in "
            f"the analysis ({listing(analysis.data_vars)})",
            "Rename them to match, pass DataArrays, or name the time dimension with `dim`",
        )
    return names


def _arrays(given: dict[str, Labelled], name: str) -> dict[str, xr.DataArray]:
    arrays = {}
    for role, data in given.items():
        if isinstance(data, xr.DataArray):
            arrays[role] = data
        elif name in data.data_vars:
            arrays[role] = data[name]
        elif len(data.data_vars) == 1 and (
            role == "mask" or isinstance(given["analysis"], xr.DataArray)
        ):
            arrays[role] = next(iter(data.data_vars.values()))
        else:
            raise InputError(
                role,
                f"it has no variable '{name}' (it has {listing(data.data_vars)})",
                "Rename it to match, or smooth that variable in a call of its own",
            )
    return arrays
