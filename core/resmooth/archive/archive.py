"""An aligned archive: one timeline, and for each variable the inputs and the gain that it needs."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from resmooth.archive.decay_rule import DecayRule
from resmooth.archive.finding.catalogue import Entry
from resmooth.archive.formats.container import Shape
from resmooth.archive.gain_choice import Ensemble
from resmooth.archive.grids.grid import Grid, read_grid
from resmooth.archive.reading.aligned import UNCERTAINTY_ROLES, AlignedSeries
from resmooth.archive.time.timeline import Timeline
from resmooth.job.job import Form, Job
from resmooth.options.per_variable import Bounds
from resmooth.options.source import TimeSpec


@dataclass(frozen=True, eq=False, kw_only=True)
class Field:
    """One variable to smooth."""

    name: str
    dims: tuple[str, ...]
    shape: Shape
    level_axis: int | None
    dtype: np.dtype[Any]
    inputs: dict[str, AlignedSeries]
    decay: DecayRule | None
    """Gamma or tau; or with `variance_form`, rho."""
    variance_form: Form | None
    ensemble: Ensemble | None
    bounds: Bounds | None
    variance_floor: float | None
    time_spec: TimeSpec | None
    """The analysis's variable that the time came from, if it holds plain CF numbers."""

    @property
    def time_variable(self) -> str | None:
        return self.time_spec.variable if self.time_spec else None

    @property
    def analysis(self) -> AlignedSeries:
        return self.inputs["analysis"]

    @property
    def has_uncertainty(self) -> bool:
        return any(role in self.inputs for role in UNCERTAINTY_ROLES)

    @property
    def needs_rho(self) -> bool:
        return self.decay is not None and self.decay.values is None and "decay" not in self.inputs

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def member_count(self) -> int:
        return self.ensemble.members.count if self.ensemble else 1

    @property
    def gain_description(self) -> str | None:
        if self.ensemble:
            return self.ensemble.describe(self.dims)
        form = f"{self.variance_form} variance gain, " if self.variance_form else ""
        return form + self.decay.description if self.decay else None

    def read_grid(self) -> Grid:
        """Coordinates are not kept with the field, as every task on a cluster is sent that."""
        view, records = self.analysis.first_view, self.analysis.record[:1, 0]
        return read_grid(
            self.analysis.first_entry, view.variable, view.time_dim, view.fixed, records, str
        )


@dataclass(frozen=True, eq=False)
class Archive:
    job: Job
    timeline: Timeline
    fields: list[Field]
    convention: str
    entries: list[Entry]
    left_out: dict[str, str]
    notes: list[str]
    warnings: list[str]

    @property
    def gain(self) -> str | None:
        """`variance` or `members`, also where the job said `auto`."""
        first = self.fields[0]
        return "members" if first.ensemble else "variance" if first.variance_form else None

    @property
    def needs_survey(self) -> bool:
        return bool(self.job.remove_bias) or any(field.needs_rho for field in self.fields)

    @property
    def is_one_state(self) -> bool:
        """Whether every point of every variable is regressed on all others."""
        ensemble = self.fields[0].ensemble
        return ensemble is not None and ensemble.regression.radius is None
