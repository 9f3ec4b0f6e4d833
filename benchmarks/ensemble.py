"""Times the ensemble gain on one core, and shows its peak memory on a one-degree ocean.

The archive has 75 levels and 20 members, a file for each member and cycle: 6 GB in all.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from make_case import eddies
from run import RESMOOTH, measure

CYCLES, MEMBERS, LEVELS, GRID = 4, 20, 75, (332, 362)


def make(folder: Path) -> None:
    land = eddies(GRID, [0], 12) > 0.45
    coords = {
        "depth": ("depth", 5.0 * np.arange(1, LEVELS + 1), {"units": "m", "positive": "down"}),
        "lat": ("lat", np.linspace(-78, 89, GRID[0]), {"units": "degrees_north"}),
        "lon": ("lon", np.arange(GRID[1]) * 360 / GRID[1], {"units": "degrees_east"}),
    }
    for member in range(MEMBERS):
        state = np.where(land, np.nan, eddies((LEVELS, *GRID), [1, member], 3))
        change = eddies((LEVELS, *GRID), [2, member], 3)
        for cycle in range(CYCLES):
            forecast = 0.95 * state
            state = forecast + 0.3 * np.roll(change, 40 * cycle, -1)
            time = {"time": ("time", [cycle], {"units": "days since 2020-01-01"})}
            for stage, values in (("forecast", forecast), ("analysis", state)):
                data = {"temp": (("time", *coords), 12 + values[None].astype("f4"))}
                path = folder / f"{stage}_mem{member:03}_{cycle}.nc"
                xr.Dataset(data, coords | time).to_netcdf(path)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        # In a process of its own, as a child's peak memory starts from its parent's.
        measure([[sys.executable, __file__, folder]])
        sources = [f"--{stage}={folder}/{stage}_*.nc" for stage in ("analysis", "forecast")]
        usual = ["--gain=ensemble", "--memory=2GB", f"--output={folder}/out.zarr", "--overwrite"]
        for options in (["--workers=1"], ["--workers=1", "--no-uncertainty"], ["--workers=2"]):
            cost = measure([[*RESMOOTH, "smooth", *sources, *usual, *options]])
            rate = CYCLES * LEVELS * GRID[0] * GRID[1] / cost.seconds
            print(
                f"Ensemble, {' '.join(options)}: {rate:,.0f} values times cycles a second, "
                f"{cost.peak_bytes / 1e6:.0f} MB",
                flush=True,
            )


if __name__ == "__main__":
    make(Path(sys.argv[1])) if sys.argv[1:] else main()
