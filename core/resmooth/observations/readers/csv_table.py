"""Reads a CSV file as people and spreadsheets save it, or says what is ambiguous in it."""

import codecs
import csv
import io
import json
import re
import unicodedata
from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np

from resmooth.archive.formats.container import Variable
from resmooth.archive.time.clock import Clock
from resmooth.errors import InputError
from resmooth.observations.batch import BATCH_ROWS
from resmooth.observations.readers.csv_values import (
    Cells,
    date_order,
    decimal_mark,
    parse_dates,
    parse_numbers,
)
from resmooth.observations.readers.flags import codes_of
from resmooth.observations.readers.table import (
    Opener,
    Rows,
    Table,
    labelled,
    means,
    plain_name,
    to_ticks,
)
from resmooth.options.observation_source import ObservationSource

_SEPARATORS = ("\t", ";", ",", "|", " ")
_LINES_BEFORE_THE_HEADER = 200
_BLOCK = 1 << 20
_CELLS_AT_A_TIME = 300_000
_CLOCK_TIME = re.compile(r"\d\d?:\d\d")
_PART_OF_A_DAY = re.compile(r"(0([.,]\d+)?)?")


class CsvTable(Table):
    """Holds a few rows at a time, and reads the file again where a spelling must be judged."""

    def __init__(self, opener: Opener, label: str, source: ObservationSource) -> None:
        self.opener, self.label, self.source = opener, label, source
        self.encoding = self._encoding()
        start = list(islice(self._lines(), _LINES_BEFORE_THE_HEADER + 10))
        try:
            self.skipped, self.separator, self.header = _find_header(start, label, source)
        except csv.Error as error:
            raise self._invalid(error) from None
        names = [plain_name(heading) for heading in self.header]
        if twice := [
            name for name, _ in names if name and [one for one, _ in names].count(name) > 1
        ]:
            raise InputError(label, f"the column '{twice[0]}' occurs twice", "Rename or remove one")
        self.places = {name: at for at, (name, _) in enumerate(names) if name}
        units = {name: units for name, units in names if name}
        line, first = next(self._rows(), (0, []))
        if first and not any(re.fullmatch(r"[-+.]?\d[-+.,\d: /T]*Z?", cell) for cell in first):
            stated = zip(names, first, strict=False)  # A row of units, as ERDDAP writes.
            units |= {name: text.strip("()[]") for (name, _), text in stated if name and text}
            self.skipped = line
        self.columns = {name: labelled(name, text) for name, text in units.items()}
        self.orders: dict[str, str] = {}

    def _invalid(self, error: csv.Error) -> InputError:
        return InputError(self.label, f"it is not valid CSV ({error})", "Check its quotes")

    def _encoding(self) -> str:
        with self.opener() as file:
            block = file.read(_BLOCK)
            decoder = codecs.getincrementaldecoder(encoding := json.detect_encoding(block))()
            try:
                while block:
                    decoder.decode(block)
                    block = file.read(_BLOCK)
            except UnicodeDecodeError:
                return "cp1252"  # Digits are the same in every code page.
        return encoding

    def _blocks(self) -> Iterator[str]:
        """Whole lines."""
        with self.opener() as file:
            text = io.TextIOWrapper(file, self.encoding, "replace")
            while block := text.read(_BLOCK):
                if len(rest := text.readline(_BLOCK)) == _BLOCK:
                    raise InputError(self.label, "it is neither CSV nor NetCDF", "Check the path")
                block = unicodedata.normalize("NFKC", block + rest).replace("\u2212", "-")
                yield re.sub("[\ufeff\u200b\0\x1a]", "", block)

    def _lines(self) -> Iterator[str]:
        for block in self._blocks():
            yield from io.StringIO(block)

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row of data, with its line number."""
        skipped, width = self.skipped, len(self.header)
        lines = islice(self._lines(), skipped, None)
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        try:
            for cells in reader:
                row = list(map(str.strip, cells))
                if not any(row) or row[0][:1] == "#" or row == self.header:
                    continue
                if len(row) != width:
                    if any(row[width:]):
                        raise InputError(
                            self.label,
                            f"line {skipped + reader.line_num} has {len(row)} values and the "
                            f"header {width} columns",
                            "Put values that hold the separator, such as decimal commas, in quotes",
                        )
                    row = (row + [""] * width)[:width]
                yield skipped + reader.line_num, row
        except csv.Error as error:
            raise self._invalid(error) from None

    def chunks(self) -> Iterator["_Chunk"]:
        rows, size = self._rows(), min(BATCH_ROWS, _CELLS_AT_A_TIME // len(self.header) + 1)
        while part := list(islice(rows, size)):
            yield _Chunk(self, part)

    def slices(self, names: list[str]) -> Iterator[tuple[str, Rows]]:
        for chunk in self.chunks():
            for name in names:
                yield name, chunk

    @cached_property
    def mark(self) -> str:
        if self.source.decimal:
            return "." if self.source.decimal == "point" else ","
        sign = '"' if self.separator == "," else ","  # Without it, no cell holds a comma.
        if self.separator != ";" and not any(sign in block for block in self._blocks()):
            return "."
        every = (chunk.cells(name) for chunk in self.chunks() for name in self.columns)
        return decimal_mark(every, self.separator)

    def order(self, name: str) -> str:
        if name not in self.orders:
            every = (chunk.cells(name) for chunk in self.chunks())
            self.orders[name] = self.source.date_order or date_order(every)
        return self.orders[name]


class _Chunk(Rows):
    def __init__(self, table: CsvTable, rows: list[tuple[int, list[str]]]) -> None:
        self.table, self.rows, self.size = table, rows, len(rows)
        self.lines = [line for line, _ in rows]

    def cells(self, name: str) -> Cells:
        at = self.table.places[name]
        return Cells(self.table.label, name, self.lines, [row[at] for _, row in self.rows])

    def numbers(self, name: str, *, are_values: bool = False) -> np.ndarray:
        values = parse_numbers(self.cells(name), self.table.mark)
        if are_values:
            values[np.isin(values, self.table.source.missing)] = np.nan
        return values

    def texts(self, name: str) -> np.ndarray:
        return np.array(self.cells(name).texts)

    def codes(self, name: str) -> np.ndarray:
        return codes_of(self.texts(name))

    def ticks(self, column: Variable, clock: Clock) -> np.ndarray:
        table, spec = self.table, self.table.source.time
        if " since " in column.text("units") or (spec and spec.units):
            return to_ticks(self.numbers(column.name), column, spec, clock, table.label)
        if not clock.calendar:
            return self.numbers(column.name) * clock.unit
        # A date and a time of day may stand in two columns.
        names = dict.fromkeys([column.name, *(n for n in table.columns if means(n, "time"))])
        columns = [self.cells(name) for name in names]
        of_day = [one for one in columns if len(columns) > 1 and _is_time_of_day(one.texts)]
        cells = next((one for one in columns if one not in of_day), columns[0])
        if of_day and of_day[0] is not cells:
            pairs = zip(cells.texts, map(_as_clock_time, of_day[0].texts), strict=True)
            cells = cells._replace(
                texts=[f"{day} {time}".strip() if day else "" for day, time in pairs]
            )
        return parse_dates(cells, clock.calendar, lambda: table.order(cells.name))


def _is_time_of_day(texts: list[str]) -> bool:
    first = next(filter(None, texts), "")
    return bool(_CLOCK_TIME.match(first)) or all(map(_PART_OF_A_DAY.fullmatch, texts))


def _as_clock_time(text: str) -> str:
    if not text or not _PART_OF_A_DAY.fullmatch(text):
        return text
    minutes, seconds = divmod(round(float(text.replace(",", ".")) * 86400), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


def _find_header(
    lines: list[str], label: str, source: ObservationSource
) -> tuple[int, str, list[str]]:
    """The header's line number, the separator, and the header."""
    candidates, stated = [], plain_name((source.time and source.time.variable) or "time")[0]
    for number, line in enumerate(lines[:_LINES_BEFORE_THE_HEADER], 1):
        if not re.search(f"time|date|juld|{re.escape(stated.split('_')[0])}", line, re.I):
            continue
        for separator in _SEPARATORS:
            header = next(_split([line], separator), [])
            names = [plain_name(cell)[0] for cell in header if cell]
            if len(names) > 1 and any(means(name, "time") or name == stated for name in names):
                below = next((row for row in _split(lines[number:][:9], separator) if any(row)), [])
                known = sum(any(means(name, role) for name in names) for role in "xyz")
                # A title may mention time too, but it has fewer known names and no table below.
                candidates.append(((len(below) == len(header), known), number, separator, header))
    if candidates:
        return max(candidates, key=lambda candidate: candidate[0])[1:]
    raise InputError(
        label,
        "no header with a time column was found",
        "Head the columns time, lat, lon, depth and value",
    )


def _split(lines: list[str], separator: str) -> Iterator[list[str]]:
    for row in csv.reader(lines, delimiter=separator, skipinitialspace=True):
        yield [cell.strip() for cell in row]
