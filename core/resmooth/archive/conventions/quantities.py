"""Tells the quantities that are not numbers on a line: directions, flags and counts."""

import re

from resmooth.archive.conventions import units
from resmooth.archive.formats.container import Variable

_DIRECTION = re.compile(
    r"direction(?!al)|azimuth|heading|bearing|course|orientation|longitude|\bphase\b"
    r"|\b(mwd|mdts|mdww|dwi|v?mdr|w?dir|wd|wdir\d+|winddir)\b"
)
_OF_A_DIRECTION = re.compile(r"spread|width|deviation|error|variance|uncertainty|\b(sd|std|rms)\b")
_COMPASS_UNITS = re.compile(r"true|[ _]t$|east|_?e$(?<!ree)|clock|from", re.I)
_FLAG = re.compile(
    r"\b(flags?|binary mask|type|classification|lccs|category)$|^(region|type of .*)$"
)
_FLAG_UNITS = re.compile(r"(code|flag) table|^(flags?|category|categorical|class|code|boolean)$")
_COUNT = re.compile(r"^number of |\bnumber of observations$|\bcounts?$")
FLAG, COUNT = "a flag or a category", "a count"


def names_of(variable: Variable) -> str:
    return f"{variable.name}, {variable.text('long_name')}, {variable.text('standard_name')}"


def _words(text: str) -> str:
    return text.lower().replace("_", " ")


def turn_of(variable: Variable, stated: str) -> tuple[float | None, bool]:
    """A full turn if it may be a direction, and whether it is known to be one."""
    words, standard = _words(names_of(variable)), _words(variable.text("standard_name"))
    is_spread = _OF_A_DIRECTION.search(standard or words)
    if units.is_unstated(stated):  # CF's directions are in degrees.
        is_named = re.search(r"(from|to) direction$|^direction of", standard)
        return 360.0 if is_named or re.search(r"direction(,|$)", words) else None, bool(is_named)
    is_named = _DIRECTION.search(standard or words) or _COMPASS_UNITS.search(stated)
    return units.full_turn(stated), bool(is_named and not is_spread)


def declared_kind(variable: Variable) -> str:
    """FLAG or COUNT where CF's attributes or the units say so, else an empty text."""
    standard, stated = _words(variable.text("standard_name")), variable.text("units").lower()
    # A measured field may list flags too, for a few values beyond its range.
    has_flags = any(key in variable.attrs for key in ("flag_values", "flag_masks", "flag_meanings"))
    if (
        (has_flags and not standard and _is_bare(stated))
        or _FLAG.search(standard)
        or _FLAG_UNITS.search(stated)
    ):
        return FLAG
    return (
        COUNT
        if (_COUNT.search(standard) and _is_bare(stated)) or stated in ("count", "counts")
        else ""
    )


def likely_kind(variable: Variable) -> str:
    """As `declared_kind`, but also by the long name of a field with no units."""
    words = _words(variable.text("long_name"))
    guessed = FLAG if _FLAG.search(words) else COUNT if _COUNT.search(words) else ""
    is_measured = variable.text("standard_name") or re.search(r"\b(per|by|each|for|in) ", words)
    return declared_kind(variable) or (
        guessed if _is_bare(variable.text("units")) and not is_measured else ""
    )


def _is_bare(stated: str) -> bool:
    return units.is_unstated(stated) or stated in ("1", "~")
