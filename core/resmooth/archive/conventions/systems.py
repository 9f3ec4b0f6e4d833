"""Chooses the convention that an archive follows."""

import functools
import os
from collections.abc import Iterable
from fnmatch import fnmatchcase
from importlib.resources import files

import yaml

from resmooth.archive.finding.catalogue import Entry
from resmooth.errors import InputError, listing
from resmooth.options.convention import Convention

_OTHER_NAMES = {
    "nemovar": "nemo",
    "soca": "mom6",
    "ufs": "gfs",
    "merra-2": "merra2",
    "wrf": "wrfda",
    "pdaf": "nemo-pdaf",
}


@functools.cache
def built_in() -> dict[str, Convention]:
    text = files(__package__).joinpath("systems.yaml").read_text()
    tables = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    return {name: Convention(name=name, **table) for name, table in tables.items()}


def matches(names: Iterable[str], patterns: Iterable[str]) -> bool:
    return any(fnmatchcase(name, pattern) for name in names for pattern in patterns)


def named(name: str) -> Convention:
    key = _OTHER_NAMES.get(name.lower(), name.lower())
    if key == "none":
        return Convention(name="none")
    if key not in built_in():
        raise InputError(
            "convention",
            f"'{name}' is not known",
            f"Use one of {listing([*built_in(), 'none'])}, or write your own in the job file",
        )
    return built_in()[key]


def recognise(samples: list[Entry]) -> Convention:
    """The first table that any of the sample files matches."""
    for convention in built_in().values():
        for entry in samples:
            if (
                matches(entry.variables, convention.recognise_variables)
                or matches([os.path.basename(entry.path)], convention.recognise_files)
                or any(
                    fnmatchcase(key, key_pattern) and fnmatchcase(str(value), pattern)
                    for key_pattern, pattern in convention.recognise_attributes.items()
                    for key, value in entry.header.attrs.items()
                )
            ):
                return convention
    return Convention(name="none")
