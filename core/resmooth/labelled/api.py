"""`resmooth.smooth`."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import xarray as xr

from resmooth.errors import InputError, listing
from resmooth.job.job import DECAY_KINDS, GAIN_OPTIONS, Job
from resmooth.labelled.ensemble import member_dim, smooth_ensemble
from resmooth.labelled.field import smooth_field
from resmooth.labelled.frame import find_time_dim
from resmooth.options.per_variable import Bounds, each
from resmooth.options.source import Source

Labelled = xr.DataArray | xr.Dataset
_OPTIONS = {
    *("gamma", "tau", "gain", "lag", "bounds", "variance_floor", "iau", "iau_steps", "uncertainty"),
    *(
        "write_increment",
        "allow_gaps",
        "allow_extremes",
        *GAIN_OPTIONS["variance"],
        *GAIN_OPTIONS["members"],
    ),
}


def smooth(
    analysis: Labelled,
    increments: Labelled | None = None,
    *,
    forecast: Labelled | None = None,
    gamma: Any = None,
    tau: Any = None,
    gain: Literal["variance", "members", "auto"] | None = None,
    lag: int | None = None,
    analysis_variance: Labelled | None = None,
    forecast_variance: Labelled | None = None,
    analysis_sd: Labelled | None = None,
    forecast_sd: Labelled | None = None,
    variance_increments: Labelled | None = None,
    mask: Labelled | None = None,
    dim: str | None = None,
    **options: Any,
) -> Any:
    """Add later increments, decayed, to earlier analyses (Dong et al. 2023).

    With analysis A, increment I = A - forecast, and error variances Pa and Pf, from SI = V = 0
    at the last cycle:

        SI_t = g_t (SI_{t+1} + I_{t+1})                S_t  = A_t + SI_t
        V_t  = g_t^2 (V_{t+1} + Pf_{t+1} - Pa_{t+1})   Ps_t = Pa_t - V_t

    where g_t is `gamma`, or exp(-(time_{t+1} - time_t) / `tau`), or comes from the variances or
    members with `gain`. A decay may be one value, a list or `Profile` over levels, a DataArray, or
    a mapping of those by variable. `dim` names the time dimension where it is not evident.

    `options` are these keys of `Job`: bounds, variance_floor, iau, iau_steps, uncertainty,
    write_increment, allow_gaps, allow_extremes, and those of the gains.

    A DataArray gives a DataArray. With a Dataset or several results it is a Dataset of `<name>`,
    `<name>_sd` and so on. It is lazy if an input is, and then refusals and warnings about values
    come when it is computed; only estimating rho reads the inputs at once.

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
    stated = {"gamma": gamma, "tau": tau, "gain": gain, "lag": lag, **options}
    job, decays = _checked_options(stated, list(given), names)
    limits: dict[str, Bounds] = each("bounds", job.bounds, names)
    floors: dict[str, float] = each("variance_floor", job.variance_floor, names)
    smoothed = {}
    for name in names:
        arrays, rest = _arrays(given, name), (limits.get(name), floors.get(name), job, dim)
        if members := _members(name, arrays, job):
            products = smooth_ensemble(name, arrays, members, *rest)
        elif isinstance(decays.get(name), Source) or not (name in decays or gain):
            raise InputError(
                name,
                "it has no decay value, profile or DataArray",
                "Give one; only `resmooth.run` opens files",
            )
        else:
            products = smooth_field(name, arrays, decays.get(name), *rest)
        for kind, array in products.items():
            smoothed[name if kind == "state" else f"{name}_{kind}"] = array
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


def _checked_options(
    options: dict[str, Any], roles: list[str], names: list[str]
) -> tuple[Job, dict[str, Any]]:
    """Checked by the model that every other front end uses; also each variable's decay."""
    if stray := [key for key in options if key in Job.model_fields and key not in _OPTIONS]:
        raise InputError(
            "resmooth.smooth", f"it takes no `{stray[0]}`", "Use `resmooth.run` for that"
        )
    fields: dict[str, xr.DataArray] = {}
    for key in DECAY_KINDS:
        decay = options.get(key)
        settings = decay if isinstance(decay, Mapping) else dict.fromkeys(names, decay)
        if own := {name: one for name, one in settings.items() if isinstance(one, xr.DataArray)}:
            fields |= own
            options[key] = {
                **settings,
                **dict.fromkeys(own, 0.5),
            }  # A stand-in that every kind allows.
    if isinstance(options.get("bounds"), tuple | list):
        options["bounds"] = dict.fromkeys(names, options["bounds"])
    job = Job.parse(dict.fromkeys(roles, "in memory") | options, where="resmooth.smooth")
    key = job.decay_key or "gamma"
    return job, each(key, getattr(job, key), names) | fields


def _members(name: str, arrays: dict[str, xr.DataArray], job: Job) -> str | None:
    """The members' dimension, if the gain is to use them."""
    usable = (
        job.gain in ("members", "auto") and "forecast" in arrays and job.lag is None and not job.iau
    )
    found = member_dim(arrays["analysis"], job.member_dim) if usable else None
    if not found and (job.gain == "members" or job.write_members):
        raise InputError(
            name, "no dimension of three or more members was found", "Name it with `member_dim`"
        )
    return found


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
