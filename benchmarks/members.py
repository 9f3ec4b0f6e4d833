"""Times `--gain members` on one core, in sea points times cycles a second."""

import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr
from make_case import eddies

import resmooth
from resmooth import kernels

CYCLES, MEMBERS, GRID = 6, 20, (332, 362)


def main() -> None:
    land = eddies(GRID, [0], 12) > 0.45
    shape, dims = (CYCLES, MEMBERS, *GRID), ("time", "member", "y", "x")
    forecast = np.where(land, np.nan, 12 + eddies(shape, [1], 3))
    with tempfile.TemporaryDirectory() as folder:
        paths = {stage: Path(folder, f"{stage}.nc") for stage in ("analysis", "forecast")}
        for stage, values in (
            ("forecast", forecast),
            ("analysis", forecast + 0.3 * eddies(shape, [2], 3)),
        ):
            xr.Dataset({"temp": (dims, values)}).to_netcdf(paths[stage])
        job = resmooth.Job(**paths, gain="members", workers=1, output=Path(folder, "smoothed.nc"))
        started = time.perf_counter()
        resmooth.run(job)
        seconds = time.perf_counter() - started
    # The last cycle needs no regression, and land none.
    rate = (CYCLES - 1) * (~land).sum() / seconds
    print(
        f"Members, {'C' if kernels.IS_COMPILED else 'NumPy'} kernels: {rate:,.0f} point-cycles a "
        "second"
    )


if __name__ == "__main__":
    main()
