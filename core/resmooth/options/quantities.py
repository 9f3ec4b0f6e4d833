"""Durations, distances and byte sizes as people write them. Time is counted in microseconds."""

import math
import re
from datetime import timedelta
from typing import Annotated, Any

from pydantic import BeforeValidator

SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR

TIME_UNITS: dict[str, float] = {
    name: size
    for names, size in {
        "ns nanosecond nanoseconds": 1e-3,
        "us microsecond microseconds": 1,
        "ms msec millisecond milliseconds": 1000,
        "s sec secs second seconds": SECOND,
        "min mins minute minutes": 60 * SECOND,
        "h hr hrs hour hours": HOUR,
        "d day days": DAY,
        "w week weeks": 7 * DAY,
    }.items()
    for name in names.split()
}

_NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?"
_ISO = re.compile(
    "p(?:({0})w)?(?:({0})d)?(?:t(?:({0})h)?(?:({0})m)?(?:({0})s)?)?".format(r"\d+(?:\.\d+)?")
)


def as_number(value: Any) -> float | None:
    try:
        return None if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return None


def microseconds(text: str) -> float:
    """The length of `3d`, `72h`, `3 days`, `1d 12h` or `P3D`, with an optional sign."""
    sign, body = re.findall(r"^([-+]?)\s*(.*)", text.strip().lower(), re.DOTALL)[0]
    if (iso := _ISO.fullmatch(body)) and any(iso.groups()):
        terms = list(zip(iso.groups("0"), ("w", "d", "h", "min", "s"), strict=True))
    elif len(body) < 100 and re.fullmatch(rf"(?:{_NUMBER}\s*[a-z]+\s*)++", body):
        terms = re.findall(rf"({_NUMBER})\s*([a-z]+)", body)
    else:
        terms = []
    if not terms or any(unit not in TIME_UNITS for _, unit in terms):
        raise ValueError(
            f"'{text}' is not a duration; write it like 3d, 72h, 90min, '3 days' or P3D "
            "(months and years have no fixed length: use days)"
        )
    total = sum(float(number) * TIME_UNITS[unit] for number, unit in terms)
    return -total if sign == "-" else total


def duration(value: Any) -> str | float:
    """A checked duration: text with a unit, or a bare number in the archive's own time units."""
    if getattr(getattr(value, "dtype", None), "kind", "") == "m":
        value = value.astype("timedelta64[us]").item()
    if isinstance(value, timedelta):
        return f"{value.total_seconds()!r}s"
    number = as_number(value)
    checked = str(value).strip() if number is None else number
    if not math.isfinite(size := magnitude(checked)) or abs(size) > 2**62:
        raise ValueError(f"{value} is not a finite duration")
    return checked


def magnitude(span: str | float) -> float:
    return microseconds(span) if isinstance(span, str) else span


def positive_duration(value: Any) -> str | float:
    if magnitude(span := duration(value)) <= 0:
        raise ValueError(f"{value} is not a positive duration")
    return span


def describe_duration(length: float) -> str:
    for unit, size in (("d", DAY), ("h", HOUR), ("min", 60 * SECOND)):
        if abs(length) >= 0.9999 * size:
            return f"{length / size:.4g} {unit}"
    return f"{length / SECOND:.4g} s"


def kilometres(text: str) -> float:
    """The length of `1500km` or `800 m`; `none` is endless."""
    if text.strip().lower() in ("none", "inf"):
        return math.inf
    match = re.fullmatch(rf"({_NUMBER})\s*(k?)m", text.strip().lower())
    if not match or not float(match[1]) > 0:
        raise ValueError(
            f"'{text}' is not a distance; write it with its unit, like 1500km, or none"
        )
    return float(match[1]) / (1 if match[2] else 1000)


def distance(value: Any) -> str:
    km = kilometres(str(value))
    return f"{km:.12g}km" if km < math.inf else "none"


def byte_size(value: Any) -> int:
    """Bytes in `2GB` (powers of 1000), `512MiB` (powers of 1024) or a plain number."""
    match = re.fullmatch(rf"({_NUMBER})\s*(?:([kmgt])(i?))?b?", str(value).strip().lower())
    if not match or not 0 < float(match[1]) < 1e18:
        raise ValueError(f"'{value}' is not a size; write it like 2GB or 512MiB")
    power = " kmgt".index(match[2] or " ")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** power)


def describe_bytes(size: float) -> str:
    for unit, factor in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= 0.9995 * factor:
            return f"{size / factor:.3g} {unit}"
    return f"{size:.0f} bytes"


Duration = Annotated[str | float, BeforeValidator(duration)]
PositiveDuration = Annotated[str | float, BeforeValidator(positive_duration)]
Distance = Annotated[str, BeforeValidator(distance)]
ByteSize = Annotated[int, BeforeValidator(byte_size, json_schema_input_type=int | str)]
