"""The ways that one file can state its time. Each raises a ValueError saying why it does not."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from resmooth.archive.conventions import coordinates
from resmooth.archive.conventions.decoding import Decoder, as_strings
from resmooth.archive.finding.catalogue import Entry
from resmooth.archive.formats.container import Variable
from resmooth.archive.time.clock import Clock, Ticks, calendar_name, parse_date, tick_of
from resmooth.options.quantities import DAY, SECOND
from resmooth.options.source import TimeSpec


@dataclass(slots=True)
class Stamps:
    ticks: Ticks
    clock: Clock
    origin: str
    dim: str | None = None
    bounds: Ticks | None = None
    resolution: float = 0
    """Ticks between neighbouring numbers of the stored type."""
    variable: TimeSpec | None = None
    """The variable of time numbers that was read, if it was one."""


def dated_variables(entry: Entry, field: Variable) -> list[Variable]:
    """Variables with CF time units, the likeliest to be the field's valid time first."""
    listed = coordinates.referred_to(field, ["coordinates"])

    def rank(one: Variable) -> tuple[bool, ...]:
        return (
            one.text("standard_name") != "forecast_reference_time",
            one.name in listed and one.text("standard_name") == "time",
            one.name in field.dims,
            one.name in listed,
            one.name in ("time", "valid_time"),
            bool(set(one.dims) & set(field.dims)),
        )

    times = [one for one in _time_variables(entry) if " since " in one.text("units").lower()]
    return sorted(times, key=rank, reverse=True)


def text_variables(entry: Entry) -> list[Variable]:
    return [one for one in _time_variables(entry) if coordinates.is_text(one)]


def numbered_variables(entry: Entry, field: Variable) -> list[Variable]:
    times = [one for one in _time_variables(entry) if not coordinates.is_text(one)]
    return sorted(times, key=lambda one: (not one.text("units"), one.name not in field.dims))


def _time_variables(entry: Entry) -> list[Variable]:
    small = [entry.variables[name] for name in entry.small]
    bounds = {name for one in small for name in coordinates.referred_to(one)} & {
        one.name for one in small if one.text("standard_name") != "time" and len(one.dims) > 1
    }
    return [one for one in small if coordinates.is_time(one) and one.name not in bounds]


def from_variable(
    entry: Entry, name: str, spec: TimeSpec, calendar: str, fixed: dict[str, int]
) -> Stamps:
    if name not in entry.small:
        raise ValueError(f"there is no time variable '{name}'")
    variable, values = entry.variables[name], entry.small[name]
    if coordinates.is_text(variable):
        values = as_strings(values)
    dims = variable.dims[: values.ndim]
    index = tuple(
        fixed.get(d, 0 if i and values.shape[i] == 1 else slice(None)) for i, d in enumerate(dims)
    )
    free = [dim for dim, part in zip(dims, index, strict=True) if isinstance(part, slice)]
    if len(free) > 1:
        raise ValueError(f"'{name}' runs along both {' and '.join(free)}; select one {free[1]}")
    values, dim = np.atleast_1d(values[index]), free[0] if free else None
    origin = f"variable '{name}'"

    if coordinates.is_text(variable):
        ticks = [parse_date(str(text), calendar)[0] for text in values]
        return Stamps(np.array(ticks, np.int64), Clock(calendar), f"text {origin}", dim)
    numbers = _numbers(variable, values)
    units = spec.units or variable.text("units")
    if form := spec.format or ("YYYYMMDD.fraction" if "%Y%m%d.%f" in units else None):
        if variable.dtype == np.float32:
            raise ValueError(f"'{name}' is float32, too coarse to hold a YYYYMMDD date")
        ticks = [_spelled_date(float(number), form, calendar) for number in numbers]
        return Stamps(np.array(ticks, np.int64), Clock(calendar), f"{origin} as {form}", dim)

    clock = clock_of(variable, spec)
    stamps = Stamps(clock.ticks(numbers), clock, f"{origin} ({units or 'no units'})", dim)
    stamps.variable = spec.model_copy(update={"variable": name}) if spec.variable != name else spec
    if values.dtype.kind == "f" and values.size:
        stamps.resolution = float(np.spacing(np.abs(values).max())) * clock.unit
        stamps.ticks = _unrounded(stamps.ticks, stamps.resolution)
    edges = entry.small.get(variable.text("bounds"))
    if edges is not None and edges.shape == (*variable.shape, 2) and len(dims) < 2:
        try:
            limits = entry.variables[variable.text("bounds")]
            own = clock_of_bounds(limits, clock)
            stamps.bounds = own.ticks(_numbers(limits, edges[index].reshape(-1, 2)))
        except ValueError:
            stamps.bounds = None  # Unwritten bounds are common, and only windows need them.
    return stamps


def step_dim(entry: Entry, field: Variable, fixed: dict[str, int]) -> str | None:
    """The second dimension of time, where a field is stored by forecast and by step."""
    sizes = {d: n for d, n in zip(field.dims, field.shape, strict=True) if d not in fixed}
    if not (dated := dated_variables(entry, field)):
        return None
    leads = coordinates.lead_times(entry.variables)
    dims = list(dict.fromkeys(dim for one in (dated[0], *leads[:1]) for dim in one.dims))
    is_second = len(dims) == 2 and dims[0] in sizes and sizes.get(dims[1], 1) > 1
    return dims[1] if is_second else None


def at_valid_time(stamps: Stamps, entry: Entry, fixed: dict[str, int]) -> Stamps:
    """Adds the forecast period, where the file gives that and not the sum."""
    for lead in coordinates.lead_times(entry.variables)[:1]:
        clock = Clock.from_units(lead.text("units"), "none")
        values = entry.small[lead.name][(*(fixed.get(d, slice(None)) for d in lead.dims), ...)]
        if (periods := _numbers(lead, np.atleast_1d(values))).any():
            if not clock.has_unit:
                raise ValueError(f"the forecast period '{lead.name}' has no unit of time")
            dim = stamps.dim or (lead.dims[0] if periods.size > 1 else None)
            origin = f"{stamps.origin} plus '{lead.name}'"
            ticks = stamps.ticks + clock.ticks(periods)
            return Stamps(ticks, stamps.clock, origin, dim, resolution=stamps.resolution)
    return stamps


def clock_of(variable: Variable, spec: TimeSpec | None) -> Clock:
    calendar = variable.text("calendar") or variable.text("calendar_type")
    if spec is None:
        return Clock.from_units(variable.text("units"), calendar)
    if spec.units and not spec.calendar and calendar_name(calendar) == "none":
        calendar = ""
    return Clock.from_units(spec.units or variable.text("units"), spec.calendar or calendar)


def clock_of_bounds(bounds: Variable, parent: Clock) -> Clock:
    """CF gives bounds their parent's units, but xarray may write them in their own."""
    if parent.calendar and " since " in bounds.text("units").lower():
        return Clock.from_units(bounds.text("units"), parent.calendar)
    return parent


def _unrounded(ticks: Ticks, resolution: float) -> Ticks:
    """The whole hours, minutes or seconds that float rounding has blurred, if they all are."""
    for unit in (3600 * SECOND, 900 * SECOND, 60 * SECOND, SECOND):
        whole = (ticks + unit // 2) // unit * unit
        if resolution < unit and (np.abs(whole - ticks) <= resolution / 2 + 1).all():
            return whole
    return ticks


def _numbers(variable: Variable, values: np.ndarray) -> np.ndarray:
    decoder = Decoder.for_time(variable)
    decoded = decoder.decode(values, owned=False)[0]
    if np.isnan(decoded).any():
        record = int(np.isnan(decoded).argmax())
        raise ValueError(f"record {record} of '{variable.name}' is missing")
    return decoded if decoder.scale != 1 or decoder.offset or decoder.unsigned else values


def _spelled_date(number: float, form: str, calendar: str) -> int:
    if not 1e4 < number < 1e8:
        raise ValueError(f"{number:g} is not a {form} date")
    day, fraction = int(number), number % 1
    try:
        if form == "YYYYMMDD.fraction":
            return tick_of(calendar, *_pairs(day)) + round(fraction * DAY / SECOND) * SECOND
        return tick_of(calendar, *_pairs(day), *_pairs(round(fraction * 1e6)))
    except ValueError as error:
        hint = (
            "; if its fraction is of a day, give the format YYYYMMDD.fraction" if fraction else ""
        )
        raise ValueError(f"{number:.6f} is not a {form} date ({error}){hint}") from None


def _pairs(digits: int) -> tuple[int, int, int]:
    return digits // 10000, digits // 100 % 100, digits % 100


def from_attributes(entry: Entry, spec: TimeSpec, calendar: str) -> Stamps:
    if absent := [name for name in spec.attribute if name not in entry.header.attrs]:
        raise ValueError(f"there is no global attribute '{absent[0]}'")
    values: list[Any] = [entry.header.attrs[name] for name in spec.attribute]
    clock = Clock(calendar)
    if len(values) > 1:
        year, month, day, seconds = [*map(int, values), 0, 0][:4]
        tick = tick_of(calendar, year, month, day or 1) + seconds * SECOND
    elif spec.format:
        tick = _spelled_date(float(values[0]), spec.format, calendar)
    elif spec.units:
        clock = Clock.from_units(spec.units, calendar)
        tick = int(clock.ticks(np.array([float(values[0])]))[0])
    else:
        tick = parse_date(str(values[0]).removesuffix(".0"), calendar)[0]
    return Stamps(np.array([tick]), clock, f"global attribute '{', '.join(spec.attribute)}'")
