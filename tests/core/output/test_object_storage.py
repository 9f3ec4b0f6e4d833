"""S3, against moto's server on loopback."""

import logging
import uuid

import fsspec
import pytest
import xarray as xr

from helpers import oracle
from helpers.archives import FINE, job, load, pair, refused, run, save, save_pair, save_series
from resmooth import InputError
from resmooth.engine.run import execute


@pytest.fixture(scope="module")
def s3():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            patch.setenv(name, "dummy")
        for name in ("AWS_SESSION_TOKEN", "AWS_PROFILE", "AWS_ENDPOINT_URL_S3"):
            patch.delenv(name, raising=False)
        from moto.server import ThreadedMotoServer

        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        address = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        patch.setenv("AWS_ENDPOINT_URL", address)
        patch.setitem(
            fsspec.config.conf, "s3", {"endpoint_url": address, "use_listings_cache": False}
        )
        yield fsspec.filesystem("s3")
        fsspec.get_filesystem_class("s3").clear_instance_cache()
        server.stop()


@pytest.fixture
def bucket(s3):
    s3.mkdir(name := uuid.uuid4().hex)
    return f"s3://{name}"


def stored(url):
    return xr.open_zarr(url, chunks=None).temp.load()


def test_netcdf_and_zarr_in(s3, bucket):
    analysis, increments = pair(4)
    expected = oracle.state(analysis.temp, increments.temp, 0.7)
    save_series(analysis, "data/an", 2, encoding={"temp": {"zlib": True}}, unlimited_dims=["time"])
    save(analysis, "data/classic.nc", format="NETCDF3_64BIT")
    save(increments, "data/plain.nc")
    save(increments, "data/inc.zarr", encoding={"temp": {"chunks": (1, 3, 4), "shards": (2, 3, 4)}})
    s3.put("data/", bucket, recursive=True)
    for sources in [("an/*.nc#temp", "inc.zarr"), ("classic.nc", "plain.nc"), ("an", "plain.nc")]:
        run(
            analysis=f"{bucket}/{sources[0]}",
            increments=f"{bucket}/{sources[1]}",
            output="out",
            overwrite=True,
        )
        oracle.assert_close(load("out").temp, expected)
    refused("matches no file", analysis=f"{bucket}/none/*.nc")
    refused(
        "only Zarr",
        analysis=f"{bucket}/an",
        increments=f"{bucket}/plain.nc",
        output=f"{bucket}/out.nc",
    )


def test_zarr_out_is_unreadable_until_whole_and_can_be_resumed_and_replaced(s3, bucket):
    analysis, increments = pair(6)
    save_pair(analysis, increments)
    output = f"{bucket}/out.zarr"

    def stop_late(stage, done, total):
        if stage == "Smoothing" and done > 0.7 * total:
            with pytest.raises(InputError, match="another run"):
                run(output=output, overwrite=True)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        execute(job(output=output, workers=1), stop_late, FINE)
    assert s3.find(output) and not [key for key in s3.find(output) if key.endswith("zarr.json")]
    assert run(output=output, resume=True).tasks_reused
    first = oracle.state(analysis.temp, increments.temp, 0.7)
    oracle.assert_close(stored(output), first)

    refused("--overwrite", output=output, gamma=0.2)
    with pytest.raises(KeyboardInterrupt):
        execute(job(output=output, gamma=0.2, overwrite=True, workers=1), stop_late, FINE)
    oracle.assert_close(stored(output), first)
    run(output=output, gamma=0.2, overwrite=True)
    oracle.assert_close(stored(output), oracle.state(analysis.temp, increments.temp, 0.2))
    assert [key.rpartition("/")[2] for key in s3.ls(bucket)] == ["out.zarr"]


def test_refused_input_and_strangers_files(s3, bucket):
    analysis, increments = pair(6)
    save_pair(analysis, increments.where(increments.time > increments.time[1], 1e20))
    refused("1e+20", output=f"{bucket}/out.zarr", sizes=FINE)
    assert not s3.find(bucket)
    s3.pipe(f"{bucket}/out.zarr/thesis.tex", b"chapter one")
    refused("not a Zarr store", output=f"{bucket}/out.zarr", overwrite=True)
    assert s3.cat(f"{bucket}/out.zarr/thesis.tex") == b"chapter one"
