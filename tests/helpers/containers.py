"""Writes one Dataset into each kind of container. Each writer gives the source that reads it."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import xarray as xr

from helpers.archives import save


def grib_message(values, time, edition=2, step=0, lat=None, lon=None, sample=None, **keys):
    import eccodes

    handle = eccodes.codes_grib_new_from_samples(sample or f"regular_ll_pl_grib{edition}")
    began = np.datetime64(time, "m").item()
    settings = {"dataDate": int(f"{began:%Y%m%d}"), "dataTime": int(f"{began:%H%M}")}
    if not sample:
        lat = 10.0 - np.arange(values.shape[0]) if lat is None else lat
        lon = np.arange(values.shape[1]) + 1.0 if lon is None else lon
        settings |= {
            "Nj": len(lat),
            "Ni": len(lon),
            "jScansPositively": int(lat[1] > lat[0]),
            "latitudeOfFirstGridPointInDegrees": lat[0],
            "latitudeOfLastGridPointInDegrees": lat[-1],
            "longitudeOfFirstGridPointInDegrees": lon[0],
            "longitudeOfLastGridPointInDegrees": lon[-1],
            "jDirectionIncrementInDegrees": abs(lat[1] - lat[0]),
            "iDirectionIncrementInDegrees": lon[1] - lon[0],
        }
    if "number" in keys:
        ensemble = {"setLocalDefinition": 1, "localDefinitionNumber": 1}
        settings |= ensemble if edition == 1 else {"productDefinitionTemplateNumber": 1}
    settings |= {"paramId": 130, "step": step, "bitsPerValue": 24} | keys
    if np.isnan(values).any():
        settings |= {"missingValue": 1e30, "bitmapPresent": 1}
    for key, value in settings.items():
        eccodes.codes_set(handle, key, value.item() if isinstance(value, np.generic) else value)
    values = values.T if keys.get("jPointsAreConsecutive") else values
    eccodes.codes_set_values(handle, np.nan_to_num(values.astype(float), nan=1e30).ravel())
    message = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return message


def grib(edition):
    def write(data, name):
        fields = data.t if "number" in data.dims else data.t.expand_dims("number", 1)
        with open(f"{name}.grib", "wb") as file:
            for t, n in reversed(list(np.ndindex(fields.shape[:2]))):
                keys = {"number": n} if "number" in data.dims else {}
                keys |= {"typeOfLevel": "surface", "paramId": 130}
                grid = {"lat": data.lat.values, "lon": data.lon.values}
                values, time = fields.values[t, n], data.time.values[t]
                file.write(grib_message(values, time, edition, **grid, **keys))
        return f"{name}.grib"

    return write


def grouped(suffix):
    def write(data, name):
        path = name + suffix
        tree = xr.DataTree.from_dict({"/": data.drop_vars("t"), "/run/state": data})
        if suffix == ".nc":
            tree.to_netcdf(path, engine="netcdf4")
        else:
            tree.to_zarr(path, mode="w", consolidated=False)
        return f"{path}#run/state/t"

    return write


def zipped(version, with_folder=False, link=""):
    def write(data, name):
        store = save(data, f"{name}.zarr", zarr_format=version)
        shutil.make_archive(store, "zip", *((".", store) if with_folder else [store]))
        shutil.rmtree(store)
        return f"{link}{store}.zip"

    return write


def references_to(path):
    from kerchunk.hdf import SingleHdf5ToZarr

    with open(path, "rb") as file:
        return SingleHdf5ToZarr(file, str(path), inline_threshold=0).translate()


def kerchunk(data, name):
    data = data.copy()
    data.t.encoding |= {"zlib": True, "chunksizes": (2, *data.t.shape[1:])}
    Path(f"{name}.json").write_text(json.dumps(references_to(save(data, f"{name}-values.nc"))))
    return f"{name}.json"


def parquet(data, name):
    from kerchunk.df import refs_to_dataframe

    references = json.loads(Path(kerchunk(data, name)).read_text())
    refs_to_dataframe(references, os.path.abspath(f"{name}.parq"), record_size=2)
    return f"{name}.parq"


def icechunk(data, name, place=None, virtual=None):
    """With `virtual`, the values of its one variable are in that file, as bare bytes."""
    import icechunk

    icechunk.set_logs_filter("error")
    shutil.rmtree(path := f"{name}.icechunk", ignore_errors=True)
    config = icechunk.RepositoryConfig.default()
    if virtual:
        folder = os.path.dirname(virtual := os.path.abspath(virtual))
        store = icechunk.local_filesystem_store(folder)
        config.set_virtual_chunk_container(
            icechunk.VirtualChunkContainer(f"file://{folder}/", store)
        )
    repository = icechunk.Repository.create(
        place or icechunk.local_filesystem_storage(path), config
    )
    repository.save_config()
    session, (key,) = repository.writable_session("main"), data.data_vars
    if virtual:
        data = data.copy()
        data[key].encoding |= {"compressors": None, "chunks": data[key].shape}
    data.to_zarr(session.store, consolidated=False)
    if virtual:
        raw = xr.open_zarr(session.store, consolidated=False, decode_cf=False, chunks=None)
        size = Path(virtual).write_bytes(raw[key].values.tobytes())
        chunk = f"{key}/c{'/0' * data[key].ndim}"
        session.store.set_virtual_ref(chunk, f"file://{virtual}", offset=0, length=size)
    session.commit("all of it")
    return path


def nemo_tiles(data, name, cuts=((0, 2), (0, 1)), halo=0, without=(), count=None, dims=None):
    """`cuts` are where the tiles start in x and y. Their halos hold nonsense."""
    dims = dims or ("lon", "lat")
    whole = [data.sizes[dim] for dim in dims]
    runs = [list(zip(own, [*own[1:], n], strict=True)) for own, n in zip(cuts, whole, strict=True)]
    boxes = [(x, y) for y in runs[1] for x in runs[0]]
    for number, box in enumerate(boxes):
        inner = np.array(box).T
        first, last = np.maximum(inner[0] - halo, 0), np.minimum(inner[1] + halo, whole)
        spoilt = data.copy(deep=True)
        for one in spoilt.data_vars.values() if halo else ():
            kept = one[dict(zip(dims, map(slice, *inner), strict=True))].copy()
            one[...] = 77
            one[dict(zip(dims, map(slice, *inner), strict=True))] = kept
        attrs = {
            "number_total": count or len(boxes) - len(without),
            "number": number,
            "size_global": whole,
            "size_local": last - first,
            "position_first": first + 1,
            "position_last": last,
            "halo_size_start": inner[0] - first,
            "halo_size_end": last - inner[1],
        }
        tile = spoilt.isel(dict(zip(dims, map(slice, first, last), strict=True)))
        tile = tile.assign_attrs({f"DOMAIN_{key}": value for key, value in attrs.items()})
        if number not in without:
            save(tile, f"{name}_{number:04}.nc")
    return f"{name}_*.nc"


WRITERS = {
    "classic": lambda data, name: save(data, f"{name}.nc", format="NETCDF3_64BIT"),
    "NetCDF-4": lambda data, name: save(data, f"{name}.nc"),
    "Zarr": lambda data, name: save(data, f"{name}.zarr"),
    "NetCDF group": grouped(".nc"),
    "Zarr group": grouped(".zarr"),
    "tiles": nemo_tiles,
    "zipped Zarr 2": zipped(2, link="zip://::"),
    "zipped folder": zipped(3, with_folder=True),
    "kerchunk": kerchunk,
    "Parquet": parquet,
    "Icechunk": icechunk,
    "virtual Icechunk": lambda data, name: icechunk(data, name, virtual=f"{name}-values.bin"),
    "GRIB 1": grib(1),
    "GRIB 2": grib(2),
}
