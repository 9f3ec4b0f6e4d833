"""The gains, on plain arrays: no files and no dask. A gain joins by having a module here."""

import pkgutil
from collections.abc import Collection
from importlib import import_module
from typing import Any

from resmooth.gains.protocol import Gain, MethodOptions

GAINS: dict[str | None, type[Gain]] = {
    gain.name: gain
    for module in pkgutil.iter_modules(__path__)
    for gain in vars(import_module(f"{__name__}.{module.name}")).values()
    if isinstance(gain, type) and issubclass(gain, Gain) and "name" in vars(gain)
}
"""By what `--gain` calls them. The one that needs no `--gain` is under None."""
DECAY_KINDS = {key: kind for gain in GAINS.values() for key, kind in gain.decays.items()}
OWN_OPTIONS = {
    name: [key for key in gain.Options.model_fields if key not in MethodOptions.model_fields]
    for name, gain in GAINS.items()
}
RIVAL_KEYS = (*OWN_OPTIONS[None], "gain")
"""A job gives at most one of these."""


def candidates(job: Any, given: Collection[str]) -> list[type[Gain]]:
    """The gains that the job's options allow, best first. Raises a ValueError if there is none."""
    if job.gain == "auto":
        named = sorted((one for one in GAINS.values() if one.rank), key=lambda one: one.rank)
        named = [one for one in named if one.is_asked_for(job)] or named
    else:
        named = [GAINS[job.gain]]
        for key in sorted(set(given).difference(OWN_OPTIONS[job.gain])):
            if owners := [str(name) for name, keys in OWN_OPTIONS.items() if key in keys]:
                raise ValueError(f"{key} goes with gain: {' or '.join(owners[::-1])}")
    objections = [one.objection(job, given) for one in named]
    if all(objections):
        raise ValueError(objections[-1])
    return [one for one, objection in zip(named, objections, strict=True) if not objection]
