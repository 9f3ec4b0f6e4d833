"""However an archive is stored and a run is cut up, the result is the term-by-term sum."""

import numpy as np
import pytest

from helpers import oracle
from helpers.archives import FINE, OUTPUTS, field, load, pair, run, save, save_series
from resmooth.engine.planning.layout import Sizes


def stored_at_random(data, name, rng):
    dims = list(data.temp.dims)
    data = data.transpose(*rng.permutation(dims)) if rng.random() < 0.4 else data
    if "lat" in dims and name != "an" and rng.random() < 0.4:
        data = data.isel(lat=slice(None, None, -1))
    chunks = tuple(int(rng.integers(1, size + 1)) for size in data.temp.shape)
    form = rng.choice(["classic", "chunked", "series", "zarr2", "zarr3", "sharded"])
    if form == "classic":
        records = ["time"] if data.temp.dims[0] == "time" and rng.random() < 0.5 else []
        return save(data, f"{name}.nc", format="NETCDF3_64BIT", unlimited_dims=records)
    if form == "chunked":
        storage = {"chunksizes": chunks, "zlib": bool(rng.integers(2)), "_FillValue": 1e20}
        return save(data, f"{name}.nc", encoding={"temp": storage})
    if form == "series":
        count = data.sizes["time"]
        return save_series(data, name, np.diff(sorted({0, count, *rng.integers(0, count, 5)})))
    storage = {"chunks": chunks}
    if form == "sharded":
        storage["shards"] = tuple(size * int(rng.integers(1, 4)) for size in chunks)
    version = 2 if form == "zarr2" else 3
    return save(data, f"{name}.zarr", zarr_format=version, encoding={"temp": storage})


@pytest.mark.parametrize("seed", range(60))
def test_random_storage_and_layout(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.choice([1, 2, 5, 9, 14]))
    shape = tuple(rng.integers(1, 5, rng.integers(0, 4)))
    analysis, increments = pair(count, shape, dtype=rng.choice(["f4", "f8"]), seed=seed)
    a, i = analysis.temp.values, increments.temp.values
    a[:, rng.random(shape) < 0.2] = np.nan
    a[rng.random(a.shape) < 0.05] = np.nan
    i[rng.random(a.shape) < 0.1] = np.nan
    i[rng.integers(count)] = np.nan
    options = {
        "analysis": stored_at_random(analysis, "an", rng),
        "increments": stored_at_random(increments, "inc", rng),
        "lag": rng.choice([None, None, 1, 3]),
        "output": str(rng.choice(OUTPUTS)),
        "workers": int(rng.integers(1, 5)),
    }
    if uncertain := rng.random() < 0.4:
        pa, pf = rng.uniform(1, 2, a.shape), rng.uniform(1.5, 3, a.shape)
        options["analysis_variance"] = stored_at_random(field(pa, units="K2"), "pa", rng)
        options["forecast_variance"] = stored_at_random(field(pf, units="K2"), "pf", rng)
    sizes = Sizes(
        block_values=int(rng.choice([2, 8, 40, 1000])),
        largest_chunk_values=int(rng.choice([16, 1 << 22])),
        segment_steps=int(rng.integers(1, 6)),
        segment_values=1,
        most_blocks_in_a_tile=int(rng.integers(2, 9)),
        threaded_from_values=1,
        two_pass=bool(rng.integers(2)),
    )
    summary = run(sizes, **options)

    result = load(options["output"]).transpose(*analysis.temp.dims)
    assert result.temp.dtype == a.dtype
    oracle.assert_close(result.temp, oracle.state(a, i, 0.7, options["lag"]))
    assert summary.variables["temp"].missing_increments == (np.isnan(i) & ~np.isnan(a)).sum()
    if uncertain:
        oracle.assert_close(result.temp_sd, oracle.sd(pa, pf, 0.7, options["lag"]) + 0 * a)


def test_workers_and_tiles_change_no_bit():
    analysis, increments = pair(20, (3, 5, 4))
    sources = {"analysis": save(analysis, "an.nc"), "increments": save_series(increments, "inc", 3)}
    run(**sources, workers=1, output="whole.nc")
    assert run(FINE, **sources, workers=3, output="cut.zarr").tasks > 5
    np.testing.assert_array_equal(load("whole.nc").temp, load("cut.zarr").temp)


@pytest.mark.parametrize("output", OUTPUTS)
def test_files_that_interleave_in_time(output):
    analysis, increments = pair(8)
    save(analysis.isel(time=slice(0, None, 2)), "an/even.nc")
    save(analysis.isel(time=slice(None, None, -2)), "an/odd_and_backwards.nc")
    save(increments, "inc.nc")
    run(FINE, analysis="an", output=output)
    oracle.assert_close(load(output).temp, oracle.state(analysis.temp, increments.temp, 0.7))


@pytest.mark.parametrize("output", OUTPUTS)
def test_variables_on_different_grids_in_differently_split_files(output):
    deep, flat = pair(7, (2, 3, 4)), pair(7, (3, 5), dtype="f4", seed=1)
    flat = [data.rename(temp="u", lon="lon_u") for data in flat]
    for name, (one, other) in {"an": (deep[0], flat[0]), "inc": (deep[1], flat[1])}.items():
        save_series(one, f"{name}/T", 3)
        save_series(other, f"{name}/U", 2)
    run(
        Sizes(block_values=72),
        analysis="an",
        increments="inc",
        gamma="temp=0.7,u=0.4",
        output=output,
    )
    temp, u = (load(f"out/{grid}" if output == "out" else output) for grid in "TU")
    oracle.assert_close(temp.temp, oracle.state(deep[0].temp, deep[1].temp, 0.7))
    oracle.assert_close(u.u, oracle.state(flat[0].u, flat[1].u, 0.4))
