"""Times the reading and placing of NetCDF observations on one core, and notes the peak memory."""

import argparse
import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import netCDF4
import numpy as np

CYCLES, LEVELS, GRID = 3, 4, (1021, 1442)
"""As many columns as ORCA025. Only the coordinates are read, so few levels and cycles will do."""
FILE_ROWS, WRITTEN_AT_ONCE = 25_000_000, 1_000_000
TIME_UNITS = "days since 2020-01-01"


def make_archive(path: Path, is_curved: bool) -> None:
    lat, lon = np.linspace(-78, 85, GRID[0]), np.arange(GRID[1]) * 360 / GRID[1]
    with netCDF4.Dataset(path, "w") as file:
        dims = dict(zip(("time", "depth", "y", "x"), (CYCLES, LEVELS, *GRID), strict=True))
        for dim, size in dims.items():
            file.createDimension(dim, size)
        coordinates = {
            "time": ("time", np.arange(CYCLES), TIME_UNITS),
            "depth": ("depth", np.geomspace(1, 2000, LEVELS), "m"),
            "lat": ("y", lat, "degrees_north"),
            "lon": ("x", lon, "degrees_east"),
        }
        if is_curved:
            lat, lon = np.meshgrid(lat, lon, indexing="ij")
            coordinates["lat"] = ("y", "x"), lat + 3 * np.sin(np.radians(lon)), "degrees_north"
            coordinates["lon"] = ("y", "x"), lon + 5 * np.sin(np.radians(lat)), "degrees_east"
        for name, (along, values, units) in coordinates.items():
            file.createVariable(name, "f4", along)[:] = values
            file[name].units = units
        for name in ("thetao", "increment"):
            file.createVariable(name, "f4", tuple(dims), zlib=True).coordinates = "lat lon"


def make_inputs(folder: Path, count: int) -> None:
    """Scattered at random, which is the hardest order to place."""
    make_archive(folder / "regular.nc", False)
    make_archive(folder / "curvilinear.nc", True)
    rng = np.random.default_rng(0)
    ranges = {"time": (0, CYCLES - 1), "lat": (-75, 80), "lon": (-180, 180), "depth": (0, 2000)}
    ranges |= dict.fromkeys(("thetao", "background", "analysis"), (0, 30))
    for first in range(0, count, FILE_ROWS):
        with netCDF4.Dataset(folder / f"obs_{first}.nc", "w") as file:
            size = len(file.createDimension("obs", min(FILE_ROWS, count - first)))
            for name in ranges:
                file.createVariable(name, "f4", "obs")
            file.createVariable("thetao_qc", "i1", "obs")
            file["time"].units = TIME_UNITS
            for start in range(0, size, WRITTEN_AT_ONCE):
                rows = min(WRITTEN_AT_ONCE, size - start)
                for name, ends in ranges.items():
                    file[name][start : start + rows] = rng.uniform(*ends, rows)
                file["thetao_qc"][start : start + rows] = np.where(rng.random(rows) < 0.02, 4, 1)


def measure(folder: Path, grid: str) -> None:
    from resmooth import Job
    from resmooth.archive.assembly import open_archive
    from resmooth.archive.finding.observation_files import list_files
    from resmooth.observations.stream import stream
    from resmooth.options.observation_source import ObservationSource

    path = folder / f"{grid}.nc"
    archive = open_archive(
        Job(analysis=f"{path}#thetao", increments=f"{path}#increment", gamma=0.5)
    )
    files = list_files([ObservationSource(path=f"{folder}/obs_*.nc")], None)
    used, dropped, started = 0, 0, time.perf_counter()
    for located in stream(archive, files, "assimilated"):
        used, dropped = used + len(located.steps), dropped + located.dropped.total()
    rate = (used + dropped) / (time.perf_counter() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(f"{grid}: {used:,} used, {rate / 1e6:.2f} million a second, peak {peak / 1e6:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("millions", type=float, nargs="?", default=100, help="29 MB of disk each")
    count = int(parser.parse_args().millions * 1e6)
    with tempfile.TemporaryDirectory() as name:
        stages = (make_inputs, count), (measure, "regular"), (measure, "curvilinear")
        for stage, argument in stages:  # Each in its own process, so that the peak is its own.
            process = multiprocessing.get_context("spawn").Process(
                target=stage, args=(Path(name), argument)
            )
            process.start()
            process.join()
            if process.exitcode:
                raise SystemExit(process.exitcode)


if __name__ == "__main__":
    main()
