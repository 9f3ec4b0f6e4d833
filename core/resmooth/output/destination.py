"""The output path: which form it asks for, and whether it is safe to write there."""

import os
from dataclasses import dataclass
from typing import Any, Literal

from resmooth import storage
from resmooth.archive.archive import Archive
from resmooth.archive.finding.discovery import would_match
from resmooth.archive.formats.opening import is_zarr
from resmooth.errors import InputError

Form = Literal["zarr", "netcdf", "folder"]
FORM_NAMES = {
    "zarr": "a Zarr store",
    "netcdf": "one NetCDF-4 file",
    "folder": "a folder of NetCDF-4 files",
}
_ELSEWHERE = "Choose another --output"


@dataclass(frozen=True)
class Destination:
    label: str
    path: str
    form: Form

    @classmethod
    def of(cls, output: str) -> "Destination":
        label, suffix = (
            storage.without_secrets(output),
            os.path.splitext(output.rstrip("/"))[1].lower(),
        )
        form: Form = "zarr" if suffix == ".zarr" else "netcdf" if suffix == ".nc" else "folder"
        if storage.is_url(output) and form != "zarr":
            raise InputError(label, "only Zarr can be written to a URL", "End the name with .zarr")
        return cls(label, storage.real(storage.absolute(output)), form)

    def refuse_overlap(self, archive: Archive) -> None:
        remote = storage.is_url(self.path)
        ours = None if remote or not os.path.exists(self.path) else os.stat(self.path)
        for entry in archive.files:
            real = storage.real(entry.path)
            linked = ours and not storage.is_url(real) and os.path.samestat(ours, os.stat(real))
            if (
                linked
                or _within(real, self.path)
                or _within(entry.path, self.path)
                or _within(self.path, real)
            ):
                raise InputError(
                    self.label, f"the output overlaps the input {entry.label}", _ELSEWHERE
                )
        sources = [
            *archive.job.sources().items(),
            *(("assimilated", one) for one in archive.job.assimilated),
        ]
        for role, source in () if remote else sources:
            folders = [storage.real(storage.absolute(path)) for path in source.paths]
            if any(_within(self.path, folder) for folder in folders) or (
                self.form != "folder" and would_match(source, self.path)
            ):
                raise InputError(
                    self.label,
                    f"the output would become a part of the {role.replace('_', ' ')}, "
                    f"{source.label}",
                    _ELSEWHERE,
                )

    def refuse_unstorable_names(self, archive: Archive) -> None:
        for field in archive.fields:
            if self.form == "zarr" and "\\" in field.name:
                cause = f"Zarr takes the backslash in '{field.name}' for a folder"
                raise InputError(self.label, cause, "Write NetCDF")

    def is_taken(self) -> bool:
        if storage.is_url(self.path):
            return is_zarr(self.path)
        if os.path.isdir(self.path):
            return self.form == "netcdf" or bool(os.listdir(self.path))
        return os.path.lexists(self.path)

    def refuse_replacing_other_files(self) -> None:
        """--overwrite replaces an output, and must never empty a folder of other things."""
        if self.form == "zarr" and is_zarr(self.path):
            return
        if self.form == "netcdf" and os.path.isfile(self.path):
            return
        if self.form != "folder" or not os.path.isdir(self.path):
            raise InputError(
                self.label,
                f"what is there now is not {FORM_NAMES[self.form]}",
                f"{_ELSEWHERE}, or remove it yourself",
            )
        for name, _ in storage.walk(self.path):
            if "resmooth_job" not in _netcdf_attributes(f"{self.path}/{name}"):
                raise InputError(
                    self.label,
                    f"--overwrite replaces the whole folder, and it holds {name}, which resmooth "
                    "did not write",
                    f"{_ELSEWHERE}, or move that file away",
                )

    def attribute(self, name: str) -> str | None:
        """The job or the run's identifier, as a finished output carries them."""
        if self.form == "zarr":
            import zarr

            attrs = dict(zarr.open_group(self.path, mode="r").attrs) if is_zarr(self.path) else {}
        elif self.form == "folder":
            attrs = _netcdf_attributes(f"{self.path}/{next(storage.walk(self.path), ('', ''))[0]}")
        else:
            attrs = _netcdf_attributes(self.path)
        found = attrs.get(name)
        return found.decode() if isinstance(found, bytes) else found  # type: ignore[return-value]


def _within(path: str, folder: str) -> bool:
    return f"{path}/".startswith(folder.rstrip("/") + "/")


def _netcdf_attributes(path: str) -> dict[str, Any]:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            return {
                key: file.attrs[key]
                for key in ("resmooth_job", "resmooth_run")
                if key in file.attrs
            }
    except OSError:
        return {}
