"""The job description, shared by job files, the command line, Python and the service."""

import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from resmooth import storage
from resmooth.options.base import Model, Whole, refusal
from resmooth.options.convention import Convention
from resmooth.options.decay import Decay, Kind, parse_decay
from resmooth.options.per_variable import Bounds, parse_bounds, parse_floor
from resmooth.options.quantities import ByteSize, PositiveDuration
from resmooth.options.source import Source, SourceLike

SOURCE_KEYS = (
    "analysis",
    "increments",
    "forecast",
    "analysis_variance",
    "forecast_variance",
    "analysis_sd",
    "forecast_sd",
    "variance_increments",
    "mask",
)
DECAY_KINDS: dict[str, Kind] = {"gamma": "gamma", "tau": "tau", "rho": "rho", "rho_time": "tau"}
GAIN_OPTIONS = {
    "variance": ("gain_form", "rho", "rho_time"),
    "members": ("patch", "periodic", "damping", "ridge", "member_dim", "write_members"),
}
Form = Literal["root", "linear"]
EXECUTION_KEYS = frozenset({"output", "overwrite", "resume", "workers", "memory", "scheduler"})
"""Keys that say where and how a job runs, and have no bearing on its values."""


def _moment(value: Any) -> Any:
    if isinstance(value, bool | list | dict):
        raise ValueError(f"{value} is neither a date nor a time number")
    return value if value is None or isinstance(value, int | float) else str(value).strip()


Moment = Annotated[int | float | str | None, BeforeValidator(_moment)]


class Job(Model):
    """One smoothing run. Its keys are the command line's options, with underscores."""

    version: Literal[1] = Field(default=1, description="Version of the job format")

    analysis: SourceLike = Field(description="The filter's analyses")
    increments: SourceLike | None = Field(default=None, description="Stored increments")
    forecast: SourceLike | None = Field(default=None, description="The background of each analysis")
    analysis_variance: SourceLike | None = Field(
        default=None, description="Analysis error variance"
    )
    forecast_variance: SourceLike | None = Field(
        default=None, description="Forecast error variance"
    )
    analysis_sd: SourceLike | None = Field(
        default=None, description="Analysis error standard deviation"
    )
    forecast_sd: SourceLike | None = Field(
        default=None, description="Forecast error standard deviation"
    )
    variance_increments: SourceLike | None = Field(
        default=None, description="Forecast variance minus analysis variance"
    )
    mask: SourceLike | None = Field(default=None, description="Zero marks points to leave out")
    convention: str | Convention | None = Field(
        default=None,
        description="A system's name, `none`, or a table of your own. Default: recognised",
    )

    gamma: Decay | None = Field(default=None, description="Decay per assimilation cycle, in [0, 1)")
    tau: Decay | None = Field(default=None, description="Decay time, such as 3d")
    gain: Literal["variance", "members", "auto"] | None = Field(
        default=None, description="Work the gain out from the archive, in place of gamma or tau"
    )
    gain_form: Form | None = Field(default=None, description="Of the variance gain. Default: root")
    rho: Decay | None = Field(
        default=None, description="The variance gain's coefficient, in [0, 1]. Default: estimated"
    )
    rho_time: Decay | None = Field(
        default=None, description="For uneven cycles: rho is exp(-interval / rho_time)"
    )
    patch: Annotated[Whole, Field(ge=0, le=12)] | Literal["all"] | None = Field(
        default=None, description="Radius of the members' regression in points, or all. Default: 4"
    )
    periodic: bool | None = Field(
        default=None, description="Whether patches wrap round in x. Default: if the grid is global"
    )
    damping: float | None = Field(
        default=None, ge=0, le=1, description="Of the members' regression. Default: 0.95"
    )
    ridge: float | None = Field(
        default=None, ge=0, le=100, description="Added to its correlations' diagonal. Default: 0.02"
    )
    member_dim: str | None = Field(default=None, description="The dimension of the members")
    remove_bias: Literal["mean", "seasonal"] | None = Field(
        default=None, description="Subtract the increments' time mean, or also an annual harmonic"
    )
    lag: Whole | None = Field(default=None, ge=0, description="Use only the next N cycles")
    iau: Literal["mean", "end"] | None = Field(
        default=None,
        description="With incremental analysis update: the state is the window's mean or end",
    )
    iau_steps: Whole | None = Field(default=None, ge=1, description="Model steps in a window mean")
    bounds: dict[str, Bounds] = Field(
        default={}, description="Lowest and highest value per variable"
    )
    variance_floor: float | dict[str, float] | None = Field(
        default=None,
        description="The least smoothed variance; without it a negative one is missing",
    )

    start: Moment = Field(default=None, description="First cycle to use: a date or a time number")
    end: Moment = Field(default=None, description="Last cycle to use: a date or a time number")
    pair: Literal["time", "window"] | None = Field(
        default=None,
        description="Pair cycles at equal times, or each analysis's window with its increment",
    )
    tolerance: PositiveDuration | None = Field(
        default=None, description="How far paired times may differ"
    )
    allow_unpaired: bool = Field(
        default=False, description="Accept cycles that only one source has"
    )
    allow_gaps: bool = Field(default=False, description="Accept holes in a regular series")
    allow_extremes: bool = Field(
        default=False, description="Accept what looks like fill or divergence"
    )

    output: str | None = Field(default=None, description="A *.zarr store, a *.nc file, or a folder")
    uncertainty: bool = Field(
        default=True, description="Write <name>_sd where the sources allow it"
    )
    write_increment: bool = Field(default=False, description="Also write <name>_smoother_increment")
    write_members: bool = Field(default=False, description="Also write <name>_members")
    compress: bool | None = Field(
        default=None, description="Default: if the analysis is compressed"
    )
    overwrite: bool = Field(default=False, description="Replace a finished output")
    resume: bool = Field(default=False, description="Carry on an interrupted run")
    workers: Whole | None = Field(default=None, ge=1, le=4096, description="Cores. Default: all")
    memory: ByteSize | None = Field(default=None, description="Memory budget, such as 2GB")
    scheduler: str | None = Field(default=None, description="Address of a Dask scheduler")

    if TYPE_CHECKING:  # Fields accept shorter spellings than the types they end up with.

        def __init__(self, **options: Any) -> None: ...

    @field_validator(*DECAY_KINDS, mode="before")
    @classmethod
    def _decay(cls, value: Any, info: ValidationInfo) -> Any:
        return None if value is None else parse_decay(value, DECAY_KINDS[str(info.field_name)])

    @field_validator("bounds", mode="before")
    @classmethod
    def _bounds(cls, value: Any) -> Any:
        return {} if value is None else parse_bounds(value)

    @field_validator("variance_floor", mode="before")
    @classmethod
    def _floor(cls, value: Any) -> Any:
        return None if value is None else parse_floor(value)

    @field_validator("convention", mode="before")
    @classmethod
    def _convention(cls, value: Any) -> Any:
        return Convention.model_validate(value) if isinstance(value, Mapping) else value

    @field_validator("output", mode="before")
    @classmethod
    def _output(cls, value: Any) -> Any:
        if isinstance(value, str) and (not value.strip() or "\0" in value):
            raise ValueError("must not be empty or hold a NUL character")
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    @model_validator(mode="after")
    def _consistent(self, info: ValidationInfo) -> Self:
        given = {key for key in type(self).model_fields if getattr(self, key) is not None}
        check_combination(given, need_decay=(info.context or {}).get("need_decay", True))
        self._check_gain(given - (set() if self.write_members else {"write_members"}))
        if self.iau_steps and self.iau != "mean":
            raise ValueError("iau_steps goes with iau: mean")
        named = {
            key: len(source.names)
            for key, source in self.sources().items()
            if source.names and not (key == "mask" and len(source.names) == 1)
        }
        if len(set(named.values())) > 1:
            counts = ", ".join(f"{key} has {count}" for key, count in named.items())
            raise ValueError(f"names pair up by position, so each source needs as many: {counts}")
        return self

    def _check_gain(self, given: set[str]) -> None:
        for gain, options in GAIN_OPTIONS.items():
            if (stray := given.intersection(options)) and self.gain not in (gain, "auto"):
                raise ValueError(f"{min(stray)} goes with gain: {gain}")
        if {"rho", "rho_time"} <= given:
            raise ValueError("give rho or rho_time, not both")
        if self.gain and self.iau == "end":
            raise ValueError("iau: end needs gamma or tau, not a gain")
        if self.gain == "members" and (
            clash := given & {"increments", "lag", "iau", *SOURCE_KEYS[3:-1]}
        ):
            raise ValueError(
                f"gain: members takes analysis and forecast members, and no {min(clash)}"
            )

    @property
    def decay_key(self) -> str | None:
        """Which of gamma, tau, rho and rho_time is set."""
        return next((key for key in DECAY_KINDS if getattr(self, key) is not None), None)

    @classmethod
    def parse(cls, data: Any, *, where: str = "job", need_decay: bool = True) -> Self:
        """A job from a mapping, or an `InputError`. One without a decay can only be inspected."""
        try:
            return cls.model_validate(data, context={"need_decay": need_decay})
        except ValidationError as error:
            raise refusal(where, error) from None

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], **overrides: Any) -> Self:
        """A job from YAML or JSON. The file's paths are relative to it; overrides' are not."""
        return cls._from_file(os.fspath(path), overrides, need_decay=True)

    @classmethod
    def _from_file(cls, path: str, overrides: Mapping[str, Any], need_decay: bool) -> Self:
        from resmooth.job.job_file import read_job_file

        data = read_job_file(path)
        for rivals in (("gamma", "tau", "gain"), ("increments", "forecast")):
            if any(key in overrides for key in rivals):
                data = {key: value for key, value in data.items() if key not in rivals}
        job = cls.parse({**data, **overrides}, where=path, need_decay=need_decay)
        folder = os.path.dirname(path)

        def beside_the_file(name: str) -> str:
            return name if storage.is_url(name) else os.path.join(folder, storage.local(name))

        moved = job.with_input_paths(beside_the_file)
        kept = {key: getattr(job, key) for key in overrides}
        output = {"output": beside_the_file(job.output)} if job.output else {}
        return moved.model_copy(update=output | kept)

    def sources(self) -> dict[str, Source]:
        """The sources that are set, by key. Decay fields are not among them."""
        return {key: source for key in SOURCE_KEYS if (source := getattr(self, key))}

    def with_input_paths(self, change: Callable[[str], str]) -> Self:
        """A copy with `change` applied to every input path, those of decay fields included."""

        def changed(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: changed(setting) for name, setting in value.items()}
            return value.with_paths(change) if isinstance(value, Source) else value

        keys = (*SOURCE_KEYS, *DECAY_KINDS)
        return self.model_copy(update={key: changed(getattr(self, key)) for key in keys})

    def to_dict(self) -> dict[str, Any]:
        """The job as JSON values, less what is left at its default. `Job.parse` reads it back."""
        return {"version": self.version, **self.model_dump(exclude_defaults=True, mode="json")}


def check_combination(given: set[str], *, need_decay: bool = True) -> None:
    """Raise a ValueError unless the options that were given make one complete job."""
    if len(given & {"increments", "forecast"}) != 1:
        raise ValueError("give either increments or the forecast, and not both")
    decays = given & {"gamma", "tau", "gain"}
    if len(decays) > 1:
        raise ValueError("give only one of gamma, tau and gain")
    if need_decay and not decays:
        raise ValueError("give gamma, tau or gain; there is no default, as a wrong decay does harm")
    groups = [
        given & {"analysis_variance", "analysis_sd"},
        given & {"forecast_variance", "forecast_sd"},
        given & {"variance_increments"},
    ]
    if sorted(map(len, groups)) not in ([0, 0, 0], [0, 1, 1]):
        raise ValueError(
            "uncertainty needs exactly two of: analysis_variance or analysis_sd, "
            "forecast_variance or forecast_sd, variance_increments"
        )
