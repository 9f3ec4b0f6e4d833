"""Dates in the names of files and folders."""

import re

from resmooth.archive.time.clock import tick_of
from resmooth.options.quantities import microseconds

_YEAR, _MONTH, _DAY = r"(?P<Y>\d{4})", r"(?P<m>0[1-9]|1[0-2])", r"(?P<d>[0-2]\d|3[01])"
_HOUR = r"(?P<H>[01]\d|2[0-3])"
_TIME = rf"{_HOUR}(?:[-:_]?(?P<M>[0-5]\d)(?:[-:_]?(?P<S>[0-5]\d))?)?"
# Most specific first: text that one pattern has matched is not offered to later ones.
_PATTERNS = [
    re.compile(rf"(?<!\d){pattern}(?!\d)")
    for pattern in (
        rf"{_YEAR}-{_MONTH}-{_DAY}-(?P<s>[0-8]\d{{4}})",
        rf"{_YEAR}(?P<sep>[-_./]){_MONTH}(?P=sep){_DAY}(?:[-T_ ./]{_TIME}(?!\d))?",
        rf"{_YEAR}{_MONTH}{_DAY}(?:[-T_./]?{_TIME}(?!\d))?",
        rf"y{_YEAR}m{_MONTH}(?:d{_DAY}(?:h{_HOUR})?)?",
        rf"{_YEAR}[-_/]?{_MONTH}",
    )
]
_DIRECTIVES = {"Y": 4, "m": 2, "d": 2, "H": 2, "M": 2, "S": 2, "j": 3, "s": 5}


def dates_in_path(path: str, calendar: str) -> list[int]:
    """Every date in a path: the file's name first, then the folders above it."""
    found: list[tuple[int, int, int]] = []
    rest = path
    for pattern in _PATTERNS:
        for match in pattern.finditer(rest):
            rest = f"{rest[: match.start()]}{'~' * len(match[0])}{rest[match.end() :]}"
            parts, after = match.groupdict(), path[match.end() :]
            if not parts.get("H") and (cycle := re.search(r"\bt(\d\d)z\b", after)):
                parts["H"] = cycle[1]
            lead = re.match(r"Z?\.(P(?:\d+D)?(?:T(?:\d+[HMS])+)?)(?<!P)\.", after)
            try:
                tick = _tick(parts, calendar) + (round(microseconds(lead[1])) if lead else 0)
            except ValueError:
                continue
            found.append((after.count("/"), match.start(), tick))
    return [tick for *_, tick in sorted(found)]


def date_by_pattern(path: str, pattern: str, calendar: str) -> int:
    """The date where a pattern last matches; `*` stands for any text within one name."""
    regex, seen = "", set()
    for piece in re.split(r"(%.|\*+)", pattern):
        if piece.startswith("*"):
            regex += "[^/]*?"
        elif len(piece) == 2 and piece[0] == "%":
            key = piece[1]
            if key not in _DIRECTIVES:
                raise ValueError(f"{piece} is not one of %{' %'.join(_DIRECTIVES)}")
            regex += f"(?P={key})" if key in seen else rf"(?P<{key}>\d{{{_DIRECTIVES[key]}}})"
            seen.add(key)
        else:
            regex += re.escape(piece)
    matches = list(re.finditer(regex, path))
    if not matches or "Y" not in seen:
        raise ValueError(f"the pattern '{pattern}' finds no date with a year (%Y) in the path")
    return _tick(matches[-1].groupdict(), calendar)


def _tick(parts: dict[str, str | None], calendar: str) -> int:
    year, month, day, day_of_year = (int(parts.get(key) or 1) for key in "Ymdj")
    hour, minute, second, of_day = (int(parts.get(key) or 0) for key in "HMSs")
    tick = tick_of(calendar, year, month, day, hour, minute, second)
    return tick + ((day_of_year - 1) * 86400 + of_day) * 1_000_000
