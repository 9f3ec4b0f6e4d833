"""Fails unless two outputs agree at the first cycle, which depends on all others."""

import sys
from pathlib import Path

import numpy as np
import xarray as xr


def first_cycle(path: Path) -> xr.Dataset:
    if path.suffix == ".zarr":
        return xr.open_zarr(path, consolidated=False, chunks=None).isel(time=0)
    return xr.open_dataset(min(path.iterdir()) if path.is_dir() else path).isel(time=0)


if __name__ == "__main__":
    ours, theirs = (first_cycle(Path(path)) for path in sys.argv[1:])
    for name in theirs:
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-4, atol=1e-5)
