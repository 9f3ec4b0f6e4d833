"""Chooses a file's reader by what is in it."""

import gzip
import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import IO, Any

from resmooth import storage
from resmooth.archive.finding.observation_files import ObservationFile
from resmooth.archive.formats.opening import open_container, reading
from resmooth.errors import InputError
from resmooth.observations.batch import Reader
from resmooth.observations.readers.arrays import Arrays, GranuleArrays, Hdf5Arrays
from resmooth.observations.readers.csv_table import CsvTable
from resmooth.observations.readers.dart import DartReader
from resmooth.observations.readers.feedback import FeedbackReader, is_feedback
from resmooth.observations.readers.ioda import IodaReader, is_ioda
from resmooth.observations.readers.netcdf_table import NetcdfTable
from resmooth.observations.readers.points import PointsReader
from resmooth.observations.readers.roms import RomsReader, is_roms

_REFUSED = {
    (b"PK\x03", b"\xd0\xcf"): ("this is a spreadsheet or a zip archive", "Save it as CSV"),
    (b"BUFR", b"GRIB", b"\xff\xffODA"): ("this is BUFR, GRIB or ODB", "Convert it to NetCDF"),
}


@contextmanager
def opened(file: ObservationFile) -> Iterator[Reader]:
    with reading(file.label), ExitStack() as stack:
        yield _reader(file, stack)


@contextmanager
def _bytes_of(path: str) -> Iterator[IO[bytes]]:
    with ExitStack() as stack:
        file: Any = stack.enter_context(storage.open_for_reading(path))
        is_packed = storage.read(path, 0, 2) == b"\x1f\x8b"
        if is_packed:
            file = gzip.GzipFile(fileobj=file)
        yield file


def _reader(file: ObservationFile, stack: ExitStack) -> Reader:
    path, label, start = file.path, file.label, b""
    if not (is_store := storage.is_folder(path)):
        if not storage.is_url(path) and not os.path.isfile(path):
            raise InputError(label, "this is a broken link or no ordinary file", "Check it")
        if storage.stamp(path) != file.stamp:
            cause = "the file changed while resmooth was running"
            raise InputError(label, cause, "Run again once nothing is writing to it")
        with _bytes_of(path) as stream:
            start = stream.read(516)
    for magic, (cause, remedy) in _REFUSED.items():
        if start.startswith(magic):
            raise InputError(label, cause, remedy)
    if start.split()[:1] == [b"obs_sequence"]:
        return DartReader(partial(_bytes_of, path), label, file.source)
    if start[4:16] == b"obs_sequence":
        raise InputError(
            label,
            "this is a binary observation sequence",
            "Convert it with DART's obs_sequence_tool and write_binary_obs_sequence = .false.",
        )
    is_hdf5 = b"\x89HDF" in (start[:4], start[512:])
    if not (is_store or is_hdf5 or start[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return PointsReader(CsvTable(partial(_bytes_of, path), label, file.source))
    container = stack.enter_context(closing(open_container(path, label, zarr=is_store)))
    arrays: Arrays = (
        Hdf5Arrays(container.path, label, stack)
        if is_hdf5
        else GranuleArrays(container, container.header())
    )
    table = NetcdfTable(arrays, label, file.source)
    if is_ioda(table):
        return IodaReader(table)
    if is_feedback(table):
        return FeedbackReader(table)
    return RomsReader(table) if is_roms(table) else PointsReader(table)
