"""Numbers and dates in their many spellings. A spelling is judged over the whole file."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from resmooth.archive.time.clock import parse_date
from resmooth.errors import InputError

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "nat"}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_NUMBER = re.compile(r"([-+]?)([\d.,' ]*\d[.,]?)(e[-+]?\d+)?\s*°?\s*([nsew]?)", re.I)
_COULD_BE_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
_TIME_OF_DAY = re.compile(
    r"[ T,]+(\d\d?):(\d\d(?::\d\d(?:[.,]\d+)?)?)\s*(?:([ap])\.?m\.?)?\s*(.*)$", re.I
)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_ISO = re.compile(r"(1[6-9]|2\d)\d\d-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?Z?)?")
_SERIAL = re.compile(r"(\d{5}(?:[.,]\d+)?)( \d\d?:.*)?")


class Cells(NamedTuple):
    label: str
    name: str
    lines: list[int]
    texts: list[str]

    def refusal(self, text: str, cause: str, remedy: str) -> InputError:
        line = f"line {self.lines[self.texts.index(text)]}, " if self.lines else ""
        return InputError(self.label, f"{line}column '{self.name}': '{text}' {cause}", remedy)


def decimal_mark(columns: Iterable[Cells], separator: str) -> str:
    proofs: dict[str, tuple[Cells, str]] = {}
    doubts: dict[str, tuple[Cells, str]] = {}
    for cells in columns:
        for text in dict.fromkeys(cells.texts):
            digits = match[2] if (match := _NUMBER.fullmatch(text)) else ""
            marks = [character for character in digits if character in ".,"]
            if marks and marks.count(marks[-1]) == 1:
                found = doubts if _COULD_BE_THOUSANDS.fullmatch(digits) else proofs
                found.setdefault(marks[-1], (cells, text))
    if len(proofs) == 1:
        return next(iter(proofs))
    if not proofs and "," not in doubts and (separator != ";" or not doubts):
        return "."
    cells, text = proofs.get(",") or doubts.get(",") or doubts["."]
    cause = (
        "has a decimal comma, and other numbers a point"
        if proofs
        else "could have a decimal mark or a thousands mark"
    )
    raise cells.refusal(text, cause, "Give --decimal point or --decimal comma")


def parse_numbers(cells: Cells, mark: str) -> np.ndarray:
    if mark == "." and not re.search(r"[^-+.\deE]", "".join(cells.texts)):
        with contextlib.suppress(ValueError):
            return np.array([float(text or "nan") for text in cells.texts])
    grouping = "," if mark == "." else "."
    grouped = re.compile(rf"[1-9]\d{{0,2}}([{grouping}' ]\d{{3}})+")

    @functools.cache
    def number(text: str) -> float:
        if text.lower() in _MISSING:
            return np.nan
        if match := _NUMBER.fullmatch(text.lstrip("'")):
            sign, digits, exponent, hemisphere = match.groups("")
            whole, _, fraction = digits.partition(mark)
            if grouped.fullmatch(whole):
                whole = re.sub(r"\D", "", whole)
            with contextlib.suppress(ValueError):
                value = float(f"{sign}{whole}.{fraction}{exponent}")
                return -value if hemisphere.lower() in ("s", "w") else value
        raise cells.refusal(text, "is not a number", "Correct it, or leave the cell empty")

    return np.array([number(text) for text in cells.texts], float)


def parse_dates(cells: Cells, calendar: str, order: Callable[[], str]) -> np.ndarray:
    """`order` is asked only if a date has its year last."""
    distinct = [text for text in dict.fromkeys(cells.texts) if text.lower() not in _MISSING]
    ticks = {}
    if calendar in ("standard", "proleptic_gregorian") and all(map(_ISO.fullmatch, distinct)):
        with contextlib.suppress(ValueError):
            dates = np.array([text.rstrip("Z") for text in distinct], "M8[us]")
            ticks = dict(zip(distinct, dates.astype(np.int64).tolist(), strict=True))
    for text in () if ticks else distinct:
        first = order() if _has_year_last(text) else ""
        try:
            # Argo's days since 1950 look like a spreadsheet's since 1899.
            spelt = text if cells.name.lower() == "juld" else _from_serial(text)
            ticks[text] = parse_date(_iso(spelt, first), calendar)[0]
        except ValueError as error:
            remedy = (
                "Write it like 2020-01-31 12:00, or head it like 'time (days since 1950-01-01)'"
            )
            raise cells.refusal(text, f"is not a date ({error})", remedy) from None
    return np.array([ticks.get(text, np.nan) for text in cells.texts], float)


def _from_serial(text: str) -> str:
    """A spreadsheet's day number, from 1927 to 2173, as a date."""
    if (match := _SERIAL.fullmatch(text)) is None:
        return text
    seconds = round(float(match[1].replace(",", ".")) * 86400)
    date = datetime(1899, 12, 30) + timedelta(seconds=seconds)
    return f"{date:%Y-%m-%d}{match[2]}" if match[2] else f"{date:%Y-%m-%d %H:%M:%S}"


def _has_year_last(text: str) -> re.Match[str] | None:
    return None if re.match(r"\d{4}", text) else _YEAR_LAST.match(text)


def date_order(columns: Iterable[Cells]) -> str:
    month_first, doubt = False, None
    for cells in columns:
        for text in dict.fromkeys(cells.texts):
            if (match := _has_year_last(text)) is None:
                continue
            if int(match[1]) > 12 or match[2] == ".":
                return "dmy"
            month_first |= int(match[3]) > 12
            if doubt is None and int(match[1]) != int(match[3]):
                remedy = "Give --date-order dmy or --date-order mdy"
                doubt = cells.refusal(text, "could be day first or month first", remedy)
    if doubt and not month_first:
        raise doubt
    return "mdy" if month_first else "dmy"


def _iso(text: str, order: str) -> str:
    day, time = text, ""
    if match := _TIME_OF_DAY.search(text):
        hour = int(match[1]) % 12 + 12 * (match[3].lower() == "p") if match[3] else int(match[1])
        day, time = text[: match.start()], f" {hour}:{match[2].replace(',', '.')} {match[4]}"
    named = [word[:3] for word in re.findall("[a-z]+", day.lower()) if word[:3] in _MONTHS]
    numbers = re.findall(r"\d+", day)
    if named and len(numbers) == 2:
        of_month, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
        month = str(_MONTHS.index(named[0]) + 1)
    elif match := _YEAR_LAST.fullmatch(day):
        of_month, month = (match[1], match[3]) if order == "dmy" else (match[3], match[1])
        year = match[4]
    else:
        return day + time
    century = "" if len(year) > 2 else "20" if int(year) < 50 else "19"
    return f"{century}{year}-{month}-{of_month}{time}"
