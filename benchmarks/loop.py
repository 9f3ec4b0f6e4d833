"""The script that a user would write with xarray: loop.py CASE FOLDER OUTPUT.

It steps back a file, or a stored chunk's worth of cycles, at a time. It works in float32, checks
nothing, and keeps the input's format and compression.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
import xarray as xr
from cases import CASES, GAMMA, Case


def back_through(
    states: np.ndarray, increments: np.ndarray, carry: np.ndarray, gain: float
) -> np.ndarray:
    for t in range(len(states) - 1, -1, -1):
        states[t] += carry
        carry = gain * (carry + increments[t])
    return carry


def over_files(case: Case, folder: Path, output: Path) -> None:
    output.mkdir()
    carries: dict[str, np.ndarray] = {}
    for path in sorted((folder / "analysis").iterdir(), reverse=True):
        result, increments, *spreads = (
            xr.load_dataset(folder / role / path.name, engine="netcdf4") for role in case.sources
        )
        for name in map(str, increments):
            carries[name] = back_through(
                result[name].values,
                increments[name].values,
                carries.get(name, np.float32(0)),
                GAMMA,
            )
            if spreads:
                variance, forecast = (spread[name].values ** 2 for spread in spreads)
                key = f"{name}_sd"
                carries[key] = back_through(
                    variance, variance - forecast, carries.get(key, np.float32(0)), GAMMA**2
                )
                result[key] = spreads[0][name].copy(data=np.sqrt(variance))
        result.to_netcdf(output / path.name, engine="netcdf4")


def over_blocks(case: Case, folder: Path, output: Path) -> None:
    paths = [folder / f"{role}{case.suffix}" for role in case.sources]
    if case.form == "zarr":
        import zarr

        xr.open_zarr(paths[0], consolidated=False).to_zarr(
            output, compute=False, consolidated=False, safe_chunks=False
        )
        analysis, increments, result = (zarr.open_array(path / "v0") for path in (*paths, output))
        length = max((array.shards or array.chunks)[0] for array in (analysis, increments))
    else:
        import netCDF4

        shutil.copyfile(paths[0], output)
        files = [netCDF4.Dataset(path) for path in paths] + [netCDF4.Dataset(output, "a")]
        analysis, increments = (
            xr.open_dataset(xr.backends.NetCDF4DataStore(file)).v0 for file in files[:2]
        )
        result, length = files[2]["v0"], 1 if len(case.shape) > 1 else case.cycles
    carry = np.float32(0)
    for start in reversed(range(0, case.cycles, length)):
        block = slice(start, start + length)
        states = np.asarray(analysis[block])
        carry = back_through(states, np.asarray(increments[block]), carry, GAMMA)
        result[block] = states if case.form == "zarr" else np.nan_to_num(states, nan=1e20)
    if case.form != "zarr":
        files[2].close()


if __name__ == "__main__":
    chosen = CASES[sys.argv[1]]
    (over_files if chosen.form == "files" else over_blocks)(
        chosen, Path(sys.argv[2]), Path(sys.argv[3])
    )
