"""The files of observations that a job names, listed but not opened."""

from collections.abc import Iterable
from dataclasses import dataclass

from resmooth import storage
from resmooth.archive.finding.catalogue import Admit, store_stamp
from resmooth.archive.finding.discovery import discover
from resmooth.archive.formats.opening import reading
from resmooth.options.observation_source import ObservationSource


@dataclass(frozen=True, eq=False, slots=True)
class ObservationFile:
    source: ObservationSource
    path: str
    label: str
    stamp: storage.Stamp


def list_files(sources: Iterable[ObservationSource], admit: Admit | None) -> list[ObservationFile]:
    """A file that is named twice in the same way is taken once, or it would count double."""
    files = {}
    for source in sources:
        for name in discover(source):
            path, label = storage.absolute(name), storage.without_secrets(name)
            if admit:
                admit(path)
            with reading(label):
                stamp = store_stamp(path) if storage.is_folder(path) else storage.stamp(path)
            files[storage.real(path), source.names] = ObservationFile(source, path, label, stamp)
    return list(files.values())
