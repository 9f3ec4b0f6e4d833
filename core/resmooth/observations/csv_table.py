"""Reads a CSV file as people and spreadsheets save it, or says what is ambiguous in it."""

import codecs
import csv
import io
import json
import re
import unicodedata
from collections.abc import Iterator

import numpy as np

from resmooth import storage
from resmooth.archive.time.clock import Clock
from resmooth.errors import InputError
from resmooth.job.evidence import Evidence
from resmooth.observations.csv_values import Cells, decimal_mark, parse_dates, parse_numbers
from resmooth.observations.table import Table, means, plain_name

_SEPARATORS = ("\t", ";", ",", "|", " ")
_LINES_BEFORE_THE_HEADER = 200
_CLOCK_TIME = re.compile(r"\d\d?:\d\d")


class CsvTable(Table):
    def __init__(self, path: str, label: str, evidence: Evidence) -> None:
        self.label, self.evidence = label, evidence
        text = _decode(storage.read(path) or b"")
        try:
            separator, header, self.lines, rows = _split(text, label)
        except csv.Error as error:
            raise InputError(label, f"it is not valid CSV ({error})", "Check its quotes") from None
        names = [plain_name(heading) for heading in header]
        if twice := [
            name for name, _ in names if name and [one for one, _ in names].count(name) > 1
        ]:
            raise InputError(label, f"the column '{twice[0]}' occurs twice", "Rename or remove one")
        self.units = {name: units for name, units in names if name}
        if rows and not any(re.fullmatch(r"[-+.]?\d[-+.,\d: /T]*Z?", cell) for cell in rows[0]):
            stated = zip(names, rows.pop(0), strict=False)  # A row of units, as ERDDAP writes.
            self.units |= {
                name: units.strip("()[]") for (name, _), units in stated if name and units
            }
            del self.lines[0]
        for line, row in zip(self.lines, rows, strict=True):
            if any(row[len(header) :]):
                raise InputError(
                    label,
                    f"line {line} has {len(row)} values and the header {len(header)} columns",
                    "Put values that hold the separator, such as decimal commas, in quotes",
                )
            row += [""] * (len(header) - len(row))
        self.columns = {
            name: [row[at] for row in rows] for at, (name, _) in enumerate(names) if name
        }
        self.separator = separator
        self._mark: str | None = None

    def _cells(self, name: str) -> Cells:
        return Cells(self.label, name, self.lines, self.columns[name])

    def numbers(self, name: str, values: str) -> np.ndarray:
        if self._mark is None:
            columns = [self._cells(one) for one in self.columns]
            self._mark = decimal_mark(columns, self.separator, self.evidence.decimal)
        return parse_numbers(self._cells(name), self._mark)

    def ticks(self, clock: Clock, values: str) -> np.ndarray:
        names = [name for name in self.columns if means(name, "time")]
        if not clock.calendar:
            return self.numbers(names[0], values) * clock.unit
        # A date and a time of day may stand in two columns.
        of_day = [n for n in names if _CLOCK_TIME.match(next(filter(None, self.columns[n]), ""))]
        cells = self._cells(next((name for name in names if name not in of_day), names[0]))
        if of_day and of_day[0] != cells.name:
            pairs = zip(cells.texts, self.columns[of_day[0]], strict=True)
            cells = cells._replace(
                texts=[f"{day} {time}".strip() if day else "" for day, time in pairs]
            )
        return parse_dates(cells, clock.calendar, self.evidence.date_order)


def _decode(raw: bytes) -> str:
    try:
        text = codecs.decode(raw, json.detect_encoding(raw))
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")  # Digits are the same in every code page.
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    return re.sub(r"\r+\n?", "\n", re.sub("[\ufeff\u200b\0\x1a]", "", text))


def _split(text: str, label: str) -> tuple[str, list[str], list[int], list[list[str]]]:
    """The separator, the header, and each row of data with its line number."""
    lines, candidates = text.split("\n"), []
    for number, line in enumerate(lines[:_LINES_BEFORE_THE_HEADER]):
        for separator in _SEPARATORS:
            header = next(_rows([line], separator), [])
            names = [plain_name(cell)[0] for cell in header if cell]
            if len(names) > 1 and any(means(name, "time") for name in names):
                below = next(
                    (row for row in _rows(lines[number + 1 :][:9], separator) if any(row)), []
                )
                known = sum(any(means(name, role) for name in names) for role in "xyz")
                # A title may mention time too, but it has fewer known names and no table below.
                candidates.append(((len(below) == len(header), known), number, separator, header))
    if candidates:
        _, number, separator, header = max(candidates, key=lambda candidate: candidate[0])
        reader = csv.reader(
            io.StringIO("\n".join(lines[number + 1 :])), delimiter=separator, skipinitialspace=True
        )
        numbered = ((number + 1 + reader.line_num, list(map(str.strip, row))) for row in reader)
        rows = {at: row for at, row in numbered if any(row) and row[0][:1] != "#" and row != header}
        if rows:
            return separator, header, list(rows), list(rows.values())
    raise InputError(
        label,
        "no header with a time column, and rows of data below it, was found",
        "Head the columns time, lat, lon, depth and value",
    )


def _rows(lines: list[str], separator: str) -> Iterator[list[str]]:
    for row in csv.reader(lines, delimiter=separator, skipinitialspace=True):
        yield [cell.strip() for cell in row]
