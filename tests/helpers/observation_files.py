"""Writes small files of observations, and gathers what `stream` makes of them."""

from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import netCDF4
import numpy as np
import pytest

from helpers.archives import job, pair, save_pair
from resmooth import Evidence, InputError
from resmooth.archive.assembly import open_archive
from resmooth.archive.finding.observation_files import list_files
from resmooth.assess.tuning import find_decay
from resmooth.observations.stream import stream
from resmooth.options.observation_source import ObservationSource
from resmooth.progress import silent


def archive(name="temp", levels=("depth", [10, 20, 1000], {"units": "m"}), extra=None, **attrs):
    """Four days from 2020-01-01, on 3 by 4 points from 10 S, 100 E."""
    both = []
    for data in pair(4, (len(levels[1]), 3, 4) if levels else (3, 4)):
        data.temp.attrs |= attrs
        if levels:
            data = (
                data.drop_vars("depth").rename(depth=levels[0]).assign_coords({levels[0]: levels})
            )
        both.append(data.rename(temp=name).assign_coords(extra or {}))
    save_pair(*both)


def csv(*lines):
    Path("obs.csv").write_text("\n".join(lines))
    return "obs.csv"


def write(variables, path="obs.nc", **options):
    """From dimensions, values and perhaps attributes, by a name that may hold a group's."""
    with netCDF4.Dataset(path, "w", **options) as file:
        for name, (dims, values, *attrs) in variables.items():
            dims, values = (dims,) if isinstance(dims, str) else dims, np.asarray(values)
            for dim, size in zip(dims, values.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            stored = file.createVariable(
                name, str if values.dtype.kind == "U" else values.dtype, dims
            )
            stored[...] = values
            stored.setncatts(dict(*attrs))
    return path


def read(path, purpose="independent", options=None, name=None, **keys):
    opened = open_archive(job(**options or {}))
    files = list_files([ObservationSource.model_validate({"path": path} | keys)], None)
    parts = [
        one
        for one in stream(opened, files, purpose)
        if name in (None, opened.fields[one.field].name)
    ]
    columns = {
        key: np.concatenate([getattr(one, key) for one in parts] or [[]])
        for key in ("steps", "fractions", "values", "innovations", "increments")
    }
    dropped = sum((one.dropped for one in parts), Counter())
    return SimpleNamespace(**columns, dropped=dropped, parts=len(parts))


def refusal(path, **keys):
    with pytest.raises(InputError) as raised:
        read(path, **keys)
    return str(raised.value)


def tuned(observations):
    return find_decay(job(), Evidence.parse({"observations": observations}), None, silent)
