"""References have one packing and one fill value for all their files, which may not be theirs."""

from collections.abc import Callable, Sequence
from contextlib import closing

import numpy as np

from resmooth import storage
from resmooth.archive.conventions.decoding import numbers
from resmooth.archive.formats.container import Variable
from resmooth.archive.formats.opening import format_of, open_container
from resmooth.errors import InputError

_PACKING = {"scale_factor": 1, "add_offset": 0}
_MARKERS = ("_FillValue", "missing_value")


def require_same_decoding(
    label: str, variables: dict[str, Variable], paths: Sequence[str], admit: Callable[[str], None]
) -> None:
    """Packing is often chosen file by file. Without any, the first and last stand for all."""
    fields = {name: one for name, one in variables.items() if len(one.dims) > 1}
    is_packed = any(key in one.attrs for one in fields.values() for key in _PACKING)
    for path in paths if is_packed else sorted({*paths[:1], *paths[-1:]}):
        if format_of(path) not in ("classic", "hdf5"):
            continue
        admit(path)
        with closing(
            open_container(path, shown := storage.without_secrets(path), zarr=False)
        ) as file:
            stored = file.header().variables
        for name in fields.keys() & stored.keys():
            if key := _difference(fields[name], stored[name]):
                raise InputError(
                    label,
                    f"its references lack the {key} that '{name}' has in {shown}",
                    "Give the files themselves, which are each decoded by their own attributes",
                )


def _difference(ours: Variable, theirs: Variable) -> str | None:
    def has(value: float, known: Sequence[float]) -> bool:
        return bool(np.isnan(value) or np.isclose(value, known, rtol=1e-6, atol=0).any())

    markers = [one for key in _MARKERS for one in numbers(ours.attrs.get(key))]
    known = {key: numbers(ours.attrs.get(key, usual)) for key, usual in _PACKING.items()}
    for key, values in (known | dict.fromkeys(_MARKERS, markers)).items():
        if not all(has(one, values) for one in numbers(theirs.attrs.get(key))):
            return key
    return None
