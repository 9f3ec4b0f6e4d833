"""Numbers and dates in their many spellings. A spelling is judged over the whole file."""

import contextlib
import functools
import re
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


class Cells(NamedTuple):
    label: str
    name: str
    lines: list[int]
    texts: list[str]

    def refusal(self, text: str, cause: str, remedy: str) -> InputError:
        line = self.lines[self.texts.index(text)]
        return InputError(
            self.label, f"line {line}, column '{self.name}': '{text}' {cause}", remedy
        )


def decimal_mark(columns: list[Cells], separator: str, stated: str | None) -> str:
    if stated:
        return "." if stated == "point" else ","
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


def parse_dates(cells: Cells, calendar: str, order: str | None) -> np.ndarray:
    distinct = [text for text in dict.fromkeys(cells.texts) if text.lower() not in _MISSING]
    order = order or _day_or_month_first(cells, distinct)
    ticks = {}
    for text in distinct:
        try:
            ticks[text] = parse_date(_iso(text, order), calendar)[0]
        except ValueError as error:
            remedy = "Write it like 2020-01-31 12:00"
            if re.fullmatch(r"\d{5}([.,]\d+)?", text):
                remedy = (
                    "If it is a spreadsheet's day number, format the column as dates and save again"
                )
            raise cells.refusal(text, f"is not a date ({error})", remedy) from None
    return np.array([ticks.get(text, np.nan) for text in cells.texts], float)


def _day_or_month_first(cells: Cells, texts: list[str]) -> str:
    dates = {
        text: match
        for text in texts
        if (match := _YEAR_LAST.match(text)) and not re.match(r"\d{4}", text)
    }
    if any(int(match[1]) > 12 or match[2] == "." for match in dates.values()):
        return "dmy"
    if any(int(match[3]) > 12 for match in dates.values()):
        return "mdy"
    for text, match in dates.items():
        if int(match[1]) != int(match[3]):
            raise cells.refusal(
                text,
                "could be day first or month first",
                "Give --date-order dmy or --date-order mdy",
            )
    return "dmy"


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
