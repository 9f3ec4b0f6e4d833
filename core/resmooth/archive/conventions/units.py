"""Compares the units of paired fields, and finds the conversion between them."""

import math
import re
from typing import Any, Literal

Meaning = Literal["state", "difference", "variance", "tendency"]

_UNSTATED = {"", "none", "unknown", "-", "n/a", "unitless", "nondimensional", "dimensionless"}
_SALINITY = re.compile(r"\(?(psu|1\.?0?e-0?3|0?\.001)\)?(\^?2)?", re.I)
_IS_SALINITY = re.compile(r"salin|(^|, )(salt|p?sal|sss|sos?|soce|sn?)(,|$)", re.I)
_IS_TRACE_GAS = re.compile(
    r"(mole|mass|volume)[_ ](fraction|mixing).*[_ ]air\b|mole[_ ]fraction", re.I
)
_TIME = r"(?<![a-z])(s|sec(?:ond)?s?|min(?:ute)?s?|h|hr|hours?|d|days?|months?|yr|years?)"
_PER_TIME = re.compile(rf"(?:/|\bper )\s*{_TIME}(?![a-z])|{_TIME}\^?-1")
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
    (r"\b(h?)pa\b", r"\1Pa"),
    (r"(?i)\bpractical[ _]salinity([ _](units?|scale))?|\bpss(-?78)?|\bpsu", "psu"),
    (r"(?i)\bparts[ _]per[ _]thousand|\bper[ _]?mill?e?\b|‰|\bppth\b", "1e-3"),
    (r"(?i)\bppt(?![a-z])", "ppt"),
    (r"(?i)\bdeg(ree)?s?([ _.]*(true|t))?(?![a-z_])|°", "degree"),
    (r"\*\*", "^"),
    (r"²", "^2"),
)


def conversion(given: str, wanted: str, meaning: Meaning, about: str = "") -> tuple[float, float]:
    """The factor and shift into the analysis's units. Raises a ValueError if there are none.

    A tendency is converted to `wanted` per second. Unstated units are taken to be right.
    `about` is the quantity's names, which settle what 'ppt' and '1' mean.
    """
    if is_unstated(given) or (given == wanted and meaning != "tendency"):
        return 1.0, 0.0
    given, wanted = _respelled(given), "" if is_unstated(wanted) else _respelled(wanted)
    if not wanted:
        per = _PER_TIME.findall(given) if meaning == "tendency" else []
        return (_factor(_unit("s"), _unit("".join(per[-1]))) if per else 1.0), 0.0
    amount = _PER_TIME.sub("", given).strip(" .*") or "1" if meaning == "tendency" else given
    labelled = [bool(_SALINITY.fullmatch(one)) for one in (amount, wanted)]
    if meaning != "tendency" and (given == wanted or all(labelled)):
        return 1.0, 0.0
    is_gas = bool(_IS_TRACE_GAS.search(about))
    is_salinity = not is_gas and (any(labelled) or bool(_IS_SALINITY.search(about)))
    given, wanted = _without_ppt(given, wanted, amount, is_salinity, is_gas)
    source, target, power = _unit(given), _unit(wanted), 1 + (meaning == "variance")
    if meaning == "variance" and _is_same(source, target):
        return 1.0, 0.0  # Writers often leave the field's own units on its variance.
    whole = target / _unit("s") if meaning == "tendency" else target**2 if power == 2 else target
    # UDUNITS also converts a unit to its reciprocal, which no factor can express.
    if not source.is_convertible(whole) or not (source / whole).is_dimensionless():
        raise ValueError("one cannot be converted to the other")
    factor = _factor(source, whole)
    if "1" in (amount, wanted) and amount != wanted:
        other = _unit(wanted if amount == "1" else _PER_TIME.sub("", given).strip(" .*"))
        scale = _factor(other, _unit("1"))
        if is_salinity and scale in (1e-3, 1e-3**power):  # Practical salinity is also labelled 1.
            rate = factor * scale if amount == "1" else factor / scale
            return rate if meaning == "tendency" else 1.0, 0.0
        if scale != 1 and not re.search("%|percent", given + wanted):
            raise ValueError("'1' does not say at which scale the values are")
    unsquared = power == 2 and source.is_dimensionless() and not re.search(r"2|e-0?6$", given)
    if unsquared and factor != 1 and not _is_same(source, _unit("1")):
        raise ValueError("it may be the variance's unit, or that of the field that it belongs to")
    return factor, float(source.convert(0.0, target)) if meaning == "state" else 0.0


def is_unstated(units: str) -> bool:
    return units.lower() in _UNSTATED


def full_turn(units: str) -> float | None:
    """If they are those of an angle."""
    plain = _respelled(units).lower()
    if re.fullmatch(r"rad(ian)?s?", plain):
        return math.tau
    return (
        360.0
        if re.fullmatch(r"degrees?([ _]?e(ast)?|[ ,(]+(c?cw|clock|from|rel).*)?", plain)
        else None
    )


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


def _without_ppt(
    given: str, wanted: str, amount: str, is_salinity: bool, is_gas: bool
) -> tuple[str, str]:
    """It is parts per thousand of salt, and parts per trillion of a trace gas."""
    has = [bool(re.search(r"\bppt(?![a-z])", one)) for one in (given, wanted)]
    if any(has) and not (all(has) or is_salinity or is_gas):
        other = wanted if has[0] else amount
        is_gas = bool(re.search(r"pp[mbt]|mol", other))
        if not is_gas and not re.fullmatch(r"\(?g\^?2?[ ./*]+kg[-^\d)]*", other):
            raise ValueError("'ppt' may be parts per thousand or per trillion (1e-3 or pptv)")
    meant = "pptv" if is_gas else "psu"
    return re.sub(r"\bppt(?![a-z])", meant, given), re.sub(r"\bppt(?![a-z])", meant, wanted)


def _unit(text: str) -> Any:
    import cf_units

    try:
        with cf_units.suppress_errors():
            return cf_units.Unit(re.sub(r"\bpsu", "(g/kg)", re.sub(r"^/", "1/", text)))
    except ValueError:
        raise ValueError(f"'{text}' is not a known unit") from None


def _is_same(source: Any, target: Any) -> bool:
    alike = source.is_convertible(target) and (source / target).is_dimensionless()
    return bool(alike and _factor(source, target) == 1)


def _factor(source: Any, target: Any) -> float:
    # A ratio of units has no origin, so degrees Celsius and kelvin give exactly 1.
    return float(f"{(source / target).convert(1.0, _unit('1')):.15g}")
