"""DART's observation sequences, in ASCII."""

import re
from collections.abc import Iterator
from itertools import chain

import numpy as np

from resmooth.archive.time.clock import Clock
from resmooth.errors import InputError, listing
from resmooth.observations.batch import (
    BATCH_ROWS,
    FLAGGED,
    REJECTED,
    Batch,
    Coordinate,
    Measure,
    Quantity,
    Reader,
    Request,
)
from resmooth.observations.readers.table import Opener, labelled, to_ticks
from resmooth.observations.readers.unlabelled import usual_units
from resmooth.options.observation_source import ObservationSource

_MISSING = -888888
_BLOCK_BYTES = 4 << 20
_IDENTITY = "IDENTITY"
"""Stands for every negative type, which observes one element of the state."""
_SURFACE = -1
# A height is a depth to DART's ocean models.
_VERTICALS: dict[int, tuple[Measure, str]] = {
    1: ("level", ""),
    2: ("air pressure", "Pa"),
    3: ("distance", "m"),
}
_SEA = r"(ARGO|FLOAT|DRIFTER|GLIDER|MOORING|BOTTLE|[XD]?CTD|STD|[XMD]BT|APB|ADCP|HFRADAR)_"
_AIR = r"(RADIOSONDE|DROPSONDE|AIRCRAFT|ACARS|AMDAR|AIRS|SAT|PROFILER)_"
_GROUND = r"(LAND_SFC|MARINE_SFC|METAR|MESONET)_"
_KINDS = {
    rf"({_SEA})?TEMPERATURE": ("sea temperature", ""),
    rf"({_SEA})?SALINITY": ("salinity", ""),
    rf"({_SEA})?U_CURRENT_COMPONENT": ("u current", "eastward_sea_water_velocity"),
    rf"({_SEA})?V_CURRENT_COMPONENT": ("v current", "northward_sea_water_velocity"),
    r"\w*_SST|\w*SEA_SURFACE_TEMPERATURE": ("sea temperature at the surface", ""),
    r"\w*SEA_SURFACE_HEIGHT|SATELLITE_SSH": ("sea level", ""),
    r"\w*SEA_SURFACE_ANOMALY": ("altimetry", ""),
    r"\w*SEAICE_(AGREG_)?CONCENTR": ("ice", ""),
    rf"{_AIR}TEMPERATURE": ("air temperature", ""),
    rf"{_AIR}U_WIND_COMPONENT": ("u wind", "eastward_wind"),
    rf"{_AIR}V_WIND_COMPONENT": ("v wind", "northward_wind"),
    rf"{_AIR}SPECIFIC_HUMIDITY": ("humidity", ""),
    rf"{_GROUND}TEMPERATURE(_2_METER)?": ("air temperature at the surface", ""),
    rf"{_GROUND}U_(WIND_COMPONENT|10_METER_WIND)": ("u wind at the surface", "eastward_wind"),
    rf"{_GROUND}V_(WIND_COMPONENT|10_METER_WIND)": ("v wind at the surface", "northward_wind"),
    r"\w*(SURFACE|SFC)_PRESSURE": ("surface pressure", ""),
    r"RAW_STATE_VARIABLE": ("state", ""),
}
_SIZES = re.compile(rb"num_copies:\s*(\d+)\s*num_qc:\s*(\d+)\s*num_obs:\s*(\d+)[^\n]*\n")
_RECORD = re.compile(rb"\n *OBS(?=[ \d])")


def _quantity(name: str) -> Quantity:
    for pattern, (kind, standard_name) in _KINDS.items():
        if re.fullmatch(pattern, name):
            variety = "in-situ" if kind == "air temperature" else ""
            return Quantity(name, "", standard_name, frozenset({kind}), variety)
    return Quantity(name)


class DartReader(Reader):
    has_types = True

    def __init__(self, opener: Opener, label: str, source: ObservationSource) -> None:
        self.opener, self.label, self.source = opener, label, source
        with opener() as file:
            start = file.read(1 << 20)
        if (sizes := _SIZES.search(start)) is None:
            raise self._malformed("its header has no num_copies, num_qc and num_obs")
        copies, flags, self.count = map(int, sizes.groups())
        lines = start[sizes.end() :].split(b"\n", copies + flags)[: copies + flags]
        names = [" ".join(line.decode(errors="replace").lower().split()) for line in lines]
        self.copies, self.flags = names[:copies], names[copies:]
        types = re.findall(rb"^ *(\d+) +(\w+)", start[: sizes.start()], re.M)
        self.codes = {_quantity(name.decode()): int(code) for code, name in types}
        first = re.search(rb"obdef\s+(\w+)", start)
        if first and first[1] == b"loc1d":
            self.codes[Quantity(_IDENTITY, kinds=frozenset({"state"}))] = -1
        self.quantities = list(self.codes)

    def _malformed(self, cause: str) -> InputError:
        return InputError(self.label, cause, "Restore the file from its source")

    def read(self, request: Request) -> Iterator[Batch]:
        observed = next((n for n, name in enumerate(self.copies) if "observation" in name), None)
        if observed is None:
            raise InputError(
                self.label,
                f"none of its copies is the observation (they are {listing(self.copies)})",
                "Give the obs_seq.final or obs_seq.out",
            )
        flag = next((n for n, name in enumerate(self.flags) if name.startswith("dart q")), None)
        means = (f"{stage} ensemble mean" for stage in ("prior", "posterior"))
        columns = [
            observed,
            *(self.copies.index(name) if name in self.copies else None for name in means),
            len(self.copies) + (flag or 0) if self.flags else None,
        ]
        for table in self._tables([observed if n is None else n for n in columns]):
            table[table == _MISSING] = np.nan
            table[:, [at for at, n in enumerate(columns) if n is None]] = np.nan
            for quantity in request.quantities:
                if (rows := table[:, 4].clip(-1) == self.codes[quantity]).any():
                    yield self._batch(quantity, table[rows].T, flag is not None, request.clock)

    def _batch(self, quantity: Quantity, table: np.ndarray, was_run: bool, clock: Clock) -> Batch:
        values, prior, posterior, flags, _, seconds, days, x, y, z, vertical = table
        # A model with no calendar counts from day 0, and DART's Gregorian one from 1601.
        time = labelled("time", "days since 1601-01-01" if clock.calendar else "days")
        ticks = to_ticks(days, time, self.source.time, clock, self.label) + seconds * 1e6
        # A window holds its end and not its start.
        batch = Batch(quantity, values, usual_units(quantity, values), ticks - 1)
        batch.innovations, batch.increments = values - prior, posterior - prior
        if np.isnan(vertical).all():
            batch.on_ring = x
        else:
            batch.longitude, batch.latitude = np.degrees(x), np.degrees(y).round(10)
            batch.at_surface = vertical == _SURFACE
            batch.verticals = [
                Coordinate(measure, np.where(vertical == code, z, np.nan), units, measure)
                for code, (measure, units) in _VERTICALS.items()
                if (vertical == code).any()
            ]
        if was_run:  # 2 and 3 are 0 and 1 where only the posterior's operator failed.
            batch.faults, batch.assimilated = {REJECTED: ~(flags <= 3)}, flags % 2 == 0
        else:  # The provider's flag, by the filter's default threshold.
            good = self.source.good_flags
            batch.faults = {FLAGGED: ~np.isin(flags, good) if good else flags > 3}
        return batch

    def _tables(self, columns: list[int]) -> Iterator[np.ndarray]:
        """Those columns, then the type, the time and the location, a row for each observation."""
        seen, rest, is_header = 0, b"", True
        with self.opener() as file:
            for block in chain(iter(lambda: file.read(_BLOCK_BYTES), b""), [b""]):
                records = _RECORD.split(rest + block.replace(b",", b" "))
                rest = records.pop() if block else b""
                if len(rest) > _BLOCK_BYTES:
                    raise self._malformed(f"observation {seen + 1:,} has no end")
                if is_header and records:
                    records, is_header = records[1:], False
                for first in range(0, len(records), BATCH_ROWS):
                    part = enumerate(records[first : first + BATCH_ROWS], seen + first + 1)
                    yield np.array([self._row(record, columns, number) for number, record in part])
                seen += len(records)
        if seen != self.count:
            raise self._malformed(f"it holds {seen:,} of its {self.count:,} observations")

    def _row(self, record: bytes, columns: list[int], number: int) -> list[float]:
        words, at = record.split(), len(self.copies) + len(self.flags) + 4
        try:
            end = words.index(b"kind", at)
            if words[at] != b"obdef" or len(words) < end + 5:
                raise ValueError("its parts are not where they belong")
            if (words[at + 1], end - at - 2) not in ((b"loc1d", 1), (b"loc3d", 4)):
                raise InputError(
                    self.label,
                    f"its locations are {words[at + 1].decode()}, not loc1d or loc3d",
                    "Convert it to CSV, with a column for each of the analysis's dimensions",
                )
            # Some types put more after their number, but the time and the error always come last.
            chosen = [*(words[n + 1] for n in columns), words[end + 1], *words[-3:-1]]
            chosen += [*words[at + 2 : end], b"nan", b"nan", b"nan"][:4]
            try:
                return list(map(float, chosen))
            except ValueError:  # Fortran writes 1.0D+00, and drops the E from 1.0E-100.
                return [float(re.sub(rb"(?<=\d)[Dd]?([-+]\d+)$", rb"e\1", one)) for one in chosen]
        except InputError:
            raise
        except (ValueError, IndexError) as error:
            raise self._malformed(f"observation {number:,} cannot be read ({error})") from None
