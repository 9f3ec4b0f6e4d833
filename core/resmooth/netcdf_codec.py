"""NetCDF-4's shuffle and deflate filters, run outside netCDF-C, and the lock for that library."""

import threading

import numpy as np

NETCDF_LOCK = threading.RLock()
"""netCDF-C is not thread-safe: every call into netCDF4 holds this."""


def inflate(data: bytes, size: int) -> np.ndarray:
    import deflate

    # libdeflate verifies the stream's checksum, which is what exposes a damaged chunk.
    return np.frombuffer(deflate.zlib_decompress(data, size), np.uint8)


def unshuffle(data: np.ndarray, itemsize: int) -> np.ndarray:
    values = np.empty((data.size // itemsize, itemsize), np.uint8)
    for byte, plane in enumerate(data.reshape(itemsize, -1)):
        values[:, byte] = plane
    return values.reshape(-1)


def shuffle_and_deflate(values: np.ndarray) -> bytes:
    from isal import isal_zlib

    size, data = values.itemsize, values.reshape(-1).view(np.uint8)
    planes = np.empty((size, values.size), np.uint8)
    for byte in range(size):
        # Narrowing whole words keeps their first byte, three times as fast as a strided copy.
        planes[byte, :-1] = data[byte : data.size - size + byte].view(f"<u{size}")
    planes[:, -1] = data[-size:]
    return isal_zlib.compress(planes.data, 1)
