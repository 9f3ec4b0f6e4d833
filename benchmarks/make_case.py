"""Writes one case's archive: make_case.py CASE FOLDER."""

import shutil
import sys
from pathlib import Path

import dask.array
import netCDF4
import numpy as np
import xarray as xr
from cases import CASES, Case
from scipy import fft

DISTINCT_CYCLES = 12
"""Later files of a series repeat these values, which saves minutes and changes no timing."""
TIME_UNITS = {"units": "hours since 2000-01-01", "calendar": "standard"}
SCALES = {
    "analysis": (12, 3),
    "increments": (0, 0.1),
    "analysis_sd": (0.5, 0.03),
    "forecast_sd": (0.55, 0.03),
}


def eddies(shape: tuple[int, ...], seed: list[int], size: float) -> np.ndarray:
    """Noise of unit variance that is smooth over `size` cells in its last two dimensions."""
    rng, field = np.random.default_rng(seed), np.empty(shape, "f4")
    if len(shape) < 2:
        return rng.standard_normal(shape, "f4")
    wavenumbers = np.add.outer(fft.fftfreq(shape[-2]) ** 2, fft.rfftfreq(shape[-1]) ** 2)
    response = np.exp(-2 * (np.pi * size) ** 2 * wavenumbers).astype("f4")
    for level in field.reshape(-1, *shape[-2:]):
        level[:] = fft.irfft2(
            fft.rfft2(rng.standard_normal(level.shape, "f4")) * response, level.shape
        )
        level /= level.std()
    return field


def cycle(case: Case, source: str, variable: int, number: int) -> np.ndarray:
    mean, spread = SCALES[source]
    shift = number * case.drift * (source == "analysis")
    seed = [list(SCALES).index(source), variable, 0 if shift else number]
    values = mean + spread * np.roll(eddies(case.shape, seed, 4), shift, -1)
    if len(case.shape) == 3:  # About a third is land, and more of it at depth.
        relief = eddies(case.shape[1:], [9], 12)
        values[relief > np.linspace(0.6, 0.1, case.shape[0])[:, None, None]] = np.nan
    return values


def dataset(case: Case, fields: list[np.ndarray], first: int = 0) -> xr.Dataset:
    dims = ("time", *("depth", "y", "x")[-len(case.shape) :])
    hours = 24.0 if case.cycles < 10_000 else 1.0
    time = ("time", hours * (first + np.arange(len(fields[0]))), TIME_UNITS)
    return xr.Dataset(
        {f"v{n}": (dims, one, {"units": "degC"}) for n, one in enumerate(fields)}, {"time": time}
    )


def write(case: Case, source: str, path: Path) -> None:
    storage = (source == "increments" and case.increment_storage) or case.storage
    encoding = {f"v{number}": storage for number in range(case.variables)}
    if case.form == "files":
        path.mkdir()
        for number in range(case.cycles):
            file = path / f"{number:05}.nc"
            if number < DISTINCT_CYCLES or case.drift:
                fields = [cycle(case, source, n, number)[None] for n in range(case.variables)]
                dataset(case, fields, number).to_netcdf(file, encoding=encoding)
                continue
            shutil.copyfile(path / f"{number % DISTINCT_CYCLES:05}.nc", file)
            with netCDF4.Dataset(file, "a") as copy:
                copy["time"][0] = 24 * number
        return
    if len(case.shape) == 1:
        mean, spread = SCALES[source]
        values = mean + spread * np.random.default_rng(len(source)).standard_normal(
            (case.cycles, *case.shape), "f4"
        )
    else:
        values = np.stack([cycle(case, source, 0, number) for number in range(case.cycles)])
    if case.form == "zarr":
        lazy = dask.array.from_array(values, storage.get("shards", storage["chunks"]), name=False)
        dataset(case, [lazy]).to_zarr(path, encoding=encoding, consolidated=False)
    else:
        dataset(case, [values]).to_netcdf(path, encoding=encoding)


if __name__ == "__main__":
    chosen, folder = CASES[sys.argv[1]], Path(sys.argv[2])
    folder.mkdir(parents=True)
    for role in chosen.sources:
        write(chosen, role, folder / f"{role}{chosen.suffix}")
