"""Compares the units of paired fields, and finds the conversion between them."""

import re
from typing import Any, Literal

Meaning = Literal["state", "difference", "variance", "tendency"]

_UNSTATED = {"", "none", "unknown", "-", "n/a", "unitless", "nondimensional", "dimensionless"}
_SALINITY = r"psu|pss(-?78)?|ppt|1\.?0?e-0?3|0\.001"
# Spellings that UDUNITS rejects or, as with C (coulomb), takes for something else.
_SPELLINGS = (
    (
        r"(?i)\b(deg(ree)?s?[ _.]*)?(celsius|centigrade)\b|\bdeg(ree)?s?[ _.]*c(?![a-z])|°\s*C",
        "degC",
    ),
    (r"^C(?![a-zA-Z])", "degC"),
    (r"(?i)\b(deg(ree)?s?[ _.]*)?kelvins?\b|\bdeg(ree)?s?[ _.]*k(?![a-z])", "K"),
    (r"(?i)\bmb\b", "mbar"),
    (r"\(0 ?- ?1\)|(?i:fraction)", "1"),
    (r"\*\*", "^"),
    (r"²", "^2"),
)


def conversion(given: str, wanted: str, meaning: Meaning) -> tuple[float, float]:
    """The factor and shift into the analysis's units. Raises a ValueError if there are none.

    A tendency is converted to `wanted` per second. Unstated units are taken to be right.
    """
    if {given.lower(), wanted.lower()} & _UNSTATED or (given == wanted and meaning != "tendency"):
        return 1.0, 0.0
    given, wanted = _respelled(given), _respelled(wanted)
    base = (
        re.sub(r"^\((.*)\)\^?2$|^([a-zA-Z]+)\^?2$", r"\1\2", given)
        if meaning == "variance"
        else given
    )
    if meaning != "tendency" and (base == wanted or _both_salinity(base, wanted)):
        return 1.0, 0.0
    source, target = _unit(given), _unit(wanted)
    if meaning == "state":
        _require_convertible(source, target, given, wanted)
        shift = float(source.convert(0.0, target))
        return _factor(source, target), shift
    if meaning == "variance":
        if (
            source.is_convertible(target)
            and not source.is_dimensionless()
            and _factor(source, target) == 1
        ):
            return 1.0, 0.0  # Writers often leave the field's own units on its variance.
        target = target**2
    elif meaning == "tendency":
        target = target / _unit("s")
    _require_convertible(source, target, given, wanted)
    return _factor(source, target), 0.0


def is_rate(given: str, wanted: str) -> bool:
    try:
        conversion(given, wanted, "tendency")
    except ValueError:
        return False
    return True


def _respelled(units: str) -> str:
    for pattern, spelling in _SPELLINGS:
        units = re.sub(pattern, spelling, units)
    return units


def _both_salinity(*units: str) -> bool:
    """Practical salinity is labelled psu, 1e-3, g/kg or 1, with the same numbers under each."""
    named = [re.fullmatch(_SALINITY, one, re.I) is not None for one in units]
    loose = [re.fullmatch(r"1|g ?/ ?kg|g[ .]kg\^?-1", one) is not None for one in units]
    return any(named) and all(a or b for a, b in zip(named, loose, strict=True))


def _unit(text: str) -> Any:
    import cf_units

    try:
        with cf_units.suppress_errors():
            return cf_units.Unit(re.sub(r"(?i)\b(psu|ppt)", "(1e-3)", text))
    except ValueError:
        raise ValueError(f"'{text}' is not a known unit") from None


def _require_convertible(source: Any, target: Any, given: str, wanted: str) -> None:
    # UDUNITS also converts a unit to its reciprocal, which no factor can express.
    if not source.is_convertible(target) or not (source / target).is_dimensionless():
        raise ValueError("one cannot be converted to the other")
    if (
        "1" in (given, wanted)
        and _factor(source, target) != 1
        and not {"%", "percent"} & {given, wanted}
    ):
        raise ValueError("'1' does not say at which scale the values are")


def _factor(source: Any, target: Any) -> float:
    # A ratio of units has no origin, so degrees Celsius and kelvin give exactly 1.
    return float(f"{(source / target).convert(1.0, _unit('1')):.15g}")
