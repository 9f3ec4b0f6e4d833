"""`resmooth.smooth` on xarray objects."""

import re
import tracemalloc
from datetime import timedelta

import dask
import dask.array
import numpy as np
import pytest
import xarray as xr

import resmooth
from helpers import oracle
from helpers.archives import DOCS, days, field, load, pair, save, save_series
from resmooth import InputError, ResmoothWarning


def never(*arguments, **options):
    raise AssertionError("computed too early")


@pytest.mark.filterwarnings("ignore::resmooth.ResmoothWarning")
@pytest.mark.parametrize("seed", range(20))
def test_any_chunking_gives_the_same_bits_lazily(seed):
    rng = np.random.default_rng(seed)
    count, lag = int(rng.choice([1, 4, 11])), rng.choice([None, 2])
    analysis, increments = (
        data.temp for data in pair(count, (3, 4), dtype=rng.choice(["f4", "f8"]))
    )
    increments[rng.integers(count)], analysis[:, 0, 0] = np.nan, np.nan
    gamma = analysis.copy(data=rng.uniform(0, 1, analysis.shape)).isel([{}, {"time": 0}][seed % 2])
    pa, pf = (analysis.copy(data=rng.uniform(low, 2, analysis.shape)) for low in (1, 1.5))
    arrays = {
        "increments": increments,
        "gamma": gamma,
        "analysis_variance": pa,
        "forecast_variance": pf,
    }
    eager = resmooth.smooth(analysis, **arrays, lag=lag)
    oracle.assert_close(eager.temp, oracle.state(analysis, increments, gamma, lag))
    oracle.assert_close(eager.temp_sd, oracle.sd(pa, pf.values, gamma.values, lag) + 0 * analysis)

    def cut(array):
        array = array.transpose(*rng.permutation(array.dims).tolist())
        return array.chunk(
            {dim: int(rng.integers(1, size + 1)) for dim, size in array.sizes.items()}
        )

    chunked = cut(analysis)
    with dask.config.set(scheduler=never):
        lazy = resmooth.smooth(
            chunked, **{role: cut(array) for role, array in arrays.items()}, lag=lag
        )
    assert (lazy.temp.dims, lazy.temp.chunks) == (chunked.dims, chunked.chunks)
    xr.testing.assert_identical(lazy.compute().transpose(*analysis.dims), eager)


def test_memory_does_not_grow_with_the_length():
    def peak(count):
        values = dask.array.random.default_rng(0).random((count, 256, 256), chunks=(1, 256, 256))
        array = xr.DataArray(values, {"time": days(count)}, ("time", "y", "x"))
        total = resmooth.smooth(array, array / 2, gamma=0.7).sum()
        tracemalloc.start()
        total.compute(scheduler="synchronous")
        highest = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return highest

    assert peak(120) < peak(20) + 10 * 256 * 256 * 8


def test_datasets_forecasts_and_the_decays_spellings():
    times = xr.date_range("0001-02-27", periods=6, calendar="noleap", use_cftime=True)
    analysis, increments = pair(shape=(3, 2, 2), times=times)
    forecast = field(analysis.temp.values - increments.temp.values, times)
    analysis = analysis.assign(bed=analysis.temp.isel(time=0, drop=True)).assign_attrs(title="kept")
    for decay, gains in [
        ({"gamma": {"temp": [0.1, 0.2, 0.3]}}, np.array([0.1, 0.2, 0.3])[:, None, None]),
        (
            {"gamma": resmooth.Profile(at=(5, 25), values=(0.1, 0.3))},
            np.array([0.1, 0.2, 0.3])[:, None, None],
        ),
        ({"tau": timedelta(days=2)}, np.exp(-0.5)),
        ({"tau": np.timedelta64(48, "h")}, np.exp(-0.5)),
        ({"tau": xr.DataArray([2, 2], dims="lon", attrs={"units": "days"})}, np.exp(-0.5)),
    ]:
        result = resmooth.smooth(analysis, forecast=forecast, **decay)
        assert list(result) == ["temp"] and result.title == "kept"
        oracle.assert_close(result.temp, oracle.state(analysis.temp, increments.temp, gains))


def test_order_direction_and_rounding_are_reconciled():
    analysis, increments = (data.temp for data in pair())
    expected = oracle.state(analysis, increments, 0.7)
    other = increments[:, ::-1].assign_coords(lon=increments.lon + 1e-9).rename(lat="latitude")
    result = resmooth.smooth(analysis[::-1], other, gamma=0.7)
    assert isinstance(result, xr.DataArray) and result.name == "temp"
    oracle.assert_close(result[::-1], expected)
    bare = [xr.DataArray(array.values, dims=("step", "a", "b")) for array in (analysis, increments)]
    oracle.assert_close(resmooth.smooth(*bare, gamma=0.7, dim="step"), expected)


def test_mask_iau_bounds_and_increment_agree_with_the_engine():
    analysis, increments = pair()
    mask = (analysis.temp.isel(time=0, drop=True) > 14.5).astype("i1").rename("mask")
    options = {"gamma": 0.6, "iau": "end", "bounds": {"temp": (None, 16)}, "write_increment": True}
    paths = [
        save(data, name)
        for data, name in ((analysis, "a.nc"), (increments, "i.nc"), (mask, "m.nc"))
    ]
    with pytest.warns(ResmoothWarning, match="clipped"):
        resmooth.run(
            resmooth.Job(
                analysis=paths[0], increments=paths[1], mask=paths[2], output="o.nc", **options
            )
        )
    with pytest.warns(ResmoothWarning, match="clipped"):
        xr.testing.assert_equal(
            resmooth.smooth(analysis, increments, mask=mask, **options), load("o.nc")
        )


def test_packing_is_not_inherited():
    analysis, increments = pair()
    packing = {"dtype": "i2", "scale_factor": 1e-4, "add_offset": 15.0, "_FillValue": -32768}
    analysis.temp.attrs["valid_range"] = np.int16([-32767, 32767])
    stored = load(save(analysis, "an.nc", encoding={"temp": packing}))
    result = load(save(resmooth.smooth(stored, 20 * increments, gamma=0.7), "out.nc"))
    oracle.assert_close(result.temp, oracle.state(stored.temp, 20 * increments.temp, 0.7))
    assert "valid_range" not in result.temp.attrs


def test_refusals():
    analysis, increments = (data.temp for data in pair())
    for arrays, options, phrase in [
        ((analysis, increments), {}, "no default"),
        ((analysis, increments), {"gamma": 1}, "not including 1"),
        ((analysis, increments), {"gamma": increments * 0 + 1.5}, "holds 1.5"),
        ((analysis, increments[1:]), {"gamma": 0.5}, "2020-01-01"),
        ((analysis, increments[:, 1:]), {"gamma": 0.5}, "(lat: 2, lon: 4)"),
        (
            (analysis, increments.assign_coords(lon=increments.lon + 1)),
            {"gamma": 0.5},
            "lon differs",
        ),
        ((analysis, increments.assign_attrs(units="m")), {"gamma": 0.5}, "'m'"),
        ((analysis, increments.where(increments > 0, 1e20)), {"gamma": 0.5}, "1e+20"),
        ((analysis[[0, 1, 2, 4, 5]], increments[[0, 1, 2, 4, 5]]), {"gamma": 0.5}, "hole"),
        ((analysis[[0, 0, 1]], increments[:3]), {"gamma": 0.5}, "twice"),
        ((analysis.values, increments), {"gamma": 0.5}, "DataArray"),
    ]:
        with pytest.raises(InputError) as raised:
            resmooth.smooth(*arrays, **options)
        assert phrase in str(raised.value)


def test_refusals_name_keywords_and_not_flags():
    analysis, increments = (data.temp[[0, 1, 2, 4, 5]] for data in pair())
    with pytest.raises(InputError, match="give `allow_gaps` to"):
        resmooth.smooth(analysis, increments, gamma=0.5)


def test_a_lazy_result_is_judged_whole_and_a_part_reads_only_itself():
    analysis, increments = (data.temp for data in pair(40, (3, 4)))
    growth = np.r_[np.ones(30), 10.0 ** np.arange(1, 11)][:, None, None]
    read = []

    def noting(block, block_id=None):
        read.append(block_id)
        return block

    arrays = [(one * growth).chunk(time=10, lat=1) for one in (analysis, increments)]
    arrays[1].data = arrays[1].data.map_blocks(noting, meta=np.empty((0, 0, 0)))
    result = resmooth.smooth(*arrays, gamma=0.5)
    result[25:, 1].compute()
    assert sorted(read) == [(2, 1, 0), (3, 1, 0)]
    with pytest.raises(InputError, match="the filter diverges"):
        result.compute()


def test_the_callers_arrays_are_never_changed():
    analysis, increments = (data.temp for data in pair())
    increments[2, 0, 0], increments[3, 0, 0] = np.nan, -999
    increments.attrs["missing_value"] = -999.0
    mask = analysis[0].drop_vars("time") > 14.5
    for cut in (lambda array: array, lambda array: array.chunk(time=2)):
        before = analysis.copy(), increments.copy()
        with pytest.warns(ResmoothWarning, match="missing increment"):
            resmooth.smooth(cut(analysis), cut(increments), mask=mask, gamma=0.5).compute()
        xr.testing.assert_identical(analysis, before[0])
        xr.testing.assert_identical(increments, before[1])


def test_sources_without_names_or_times_pair_by_place():
    analysis, increments = pair()
    both = analysis.assign(salt=analysis.temp + 20), increments.assign(salt=increments.temp)
    variance = xr.ones_like(analysis.temp).drop_vars("time").drop_attrs()
    masks = xr.Dataset({"temp": analysis.temp[0] > 0, "salt": analysis.temp[0] > 15})
    result = resmooth.smooth(
        *both, gamma=0.5, analysis_variance=variance, forecast_sd=1.1 * variance, mask=masks
    )
    expected = oracle.state(analysis.temp, increments.temp, 0.5)
    oracle.assert_close(result.temp, expected)
    oracle.assert_close(result.salt, np.where(masks.salt, expected + 20, np.nan))
    oracle.assert_close(result.temp_sd, oracle.sd(variance, 1.21 * variance.values, 0.5))
    assert list(resmooth.smooth(both[0], both[1].salt, gamma=0.5)) == ["salt"]

    stamped = analysis.temp.rename(time="lead").assign_coords(lead=np.arange(6).astype("m8[D]"))
    stamped = stamped.assign_coords(issued=np.datetime64("2020-01-01")).rename(None)
    bare = increments.temp.drop_vars("time").rename(time="lead")
    result = resmooth.smooth(stamped, bare, tau=2, dim="lead", bounds=(None, 99))
    assert result.name is None and "issued" in result.coords
    oracle.assert_close(result, oracle.state(analysis.temp, increments.temp, np.exp(-0.5)))


def test_the_examples_in_the_docs():
    analysis, increments = pair()
    save_series(analysis, "an")
    save_series(increments, "inc")
    page = (DOCS / "python.md").read_text()
    with dask.config.set(scheduler="synchronous"):
        for example in re.findall(r"```python\n([^`]+)```", page):
            exec(example, {})
    for output, gain in (("smoothed.zarr", 0.7), ("smoothed.nc", np.exp(-1 / 3))):
        oracle.assert_close(load(output).temp, oracle.state(analysis.temp, increments.temp, gain))
