"""Observations from any files, a bounded number at a time, placed in time and on the grid."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from resmooth.archive.archive import Archive
from resmooth.archive.finding.observation_files import ObservationFile
from resmooth.job.evidence import Evidence
from resmooth.observations.matching import match, read_tables

Purpose = Literal["assimilated", "independent"]


@dataclass(frozen=True)
class Located:
    """Usable observations of one variable, in the analysis's units."""

    field: int
    steps: np.ndarray
    """If assimilated, the cycle that each belongs to; otherwise the nearest analysis."""
    fractions: np.ndarray
    """A column for each of the grid's axes: the position in indices."""
    values: np.ndarray
    """y. NaN only where `innovations` is stored."""
    innovations: np.ndarray
    """y - H F as the file stores it, or NaN."""
    increments: np.ndarray
    """H A - H F as the file stores it, or NaN."""
    dropped: Counter[str]
    """How many others were not used, by reason."""


def stream(archive: Archive, files: list[ObservationFile], purpose: Purpose) -> Iterator[Located]:
    for file in files:
        source = file.source.model_copy(update={"path": file.path})
        evidence = Evidence.model_construct(observations=source)
        for number, one in match(archive, evidence, read_tables(evidence, None)).items():
            unknown = np.full(len(one.values), np.nan)
            dropped = Counter(one.skipped)
            yield Located(number, one.steps, one.fractions, one.values, unknown, unknown, dropped)


def describe_contents(file: ObservationFile) -> str:
    return file.label
