"""Calls the C kernels through ctypes, which releases the interpreter lock while they run.

Importing this raises OSError where the library was not built. Arrays that the C code cannot take
as they lie go to the NumPy twin.
"""

import ctypes
import functools
import os
from collections.abc import Sequence
from ctypes import c_double, c_int, c_size_t, c_void_p
from typing import Any

import numpy as np

from resmooth.kernels import portable

_LIBRARY = ctypes.CDLL(os.path.join(os.path.dirname(__file__), "libkernels.so"))
if _LIBRARY.interface_version() != 3:
    raise OSError("the compiled kernels belong to another version")

_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "unshuffle": (None, c_void_p, c_void_p, c_size_t),
    "shuffle": (None, c_void_p, c_void_p, c_size_t),
    "mark_missing": (None, c_void_p, c_size_t, c_double, c_double),
    "fill_missing": (None, c_void_p, c_size_t, c_double),
    "extents": (None, c_void_p, c_size_t, c_size_t, c_void_p),
    "regress": (c_int, *[c_void_p] * 4, *[c_size_t] * 6, c_void_p, c_size_t, c_void_p, c_double),
    "warp": (None, *[c_void_p] * 3, *[c_size_t] * 3, c_int),
    "compare": (c_int, *[c_void_p] * 4, c_size_t, c_size_t),
    "transform": (c_int, *[c_void_p] * 5, *[c_size_t] * 3, c_double),
    "gather": (c_int, *[c_void_p] * 5, *[c_size_t] * 3, c_double, c_double),
    "zero_missing": (c_size_t, c_void_p, c_void_p, c_size_t),
    "sweep": (
        c_double,
        *[c_void_p] * 3,
        c_size_t,
        c_size_t,
        c_void_p,
        c_void_p,
        c_size_t,
        c_size_t,
    ),
}
_FLOATS = (np.dtype("f4"), np.dtype("f8"))


@functools.cache
def _kernel(name: str, variant: object) -> Any:
    function = getattr(_LIBRARY, f"{name}_{variant}")
    function.restype, *function.argtypes = _SIGNATURES[name]
    return function


def _suits(*arrays: np.ndarray) -> bool:
    return all(one.dtype in _FLOATS and one.flags.carray for one in arrays)


def _reorder(name: str, data: np.ndarray, size: int) -> np.ndarray:
    if size not in (2, 4, 8) or data.size % size or not data.flags.c_contiguous:
        return np.asarray(getattr(portable, name)(data, size))
    out = np.empty(data.size, np.uint8)
    _kernel(name, size)(data.ctypes.data, out.ctypes.data, data.size // size)
    return out


unshuffle = functools.partial(_reorder, "unshuffle")
shuffle = functools.partial(_reorder, "shuffle")


def mark_missing(values: np.ndarray, markers: Sequence[Any]) -> None:
    if not _suits(values):
        portable.mark_missing(values, markers)
        return
    for first in range(0, len(markers), 2):
        pair = markers[first : first + 2]
        _kernel("mark_missing", values.dtype.char)(
            values.ctypes.data, values.size, pair[0], pair[-1]
        )


def fill_missing(values: np.ndarray, marker: float) -> None:
    if _suits(values):
        _kernel("fill_missing", values.dtype.char)(values.ctypes.data, values.size, marker)
    else:
        portable.fill_missing(values, marker)


def extents(values: np.ndarray) -> np.ndarray:
    if not _suits(values):
        return portable.extents(values)
    steps, out = len(values), np.empty((len(values), 2))
    _kernel("extents", values.dtype.char)(
        values.ctypes.data, steps, values.size // steps, out.ctypes.data
    )
    return out


def zero_missing(analysis: np.ndarray, increments: np.ndarray) -> int:
    if not _suits(analysis, increments) or analysis.shape != increments.shape:
        return portable.zero_missing(analysis, increments)
    kernel = _kernel("zero_missing", analysis.dtype.char + increments.dtype.char)
    return int(kernel(analysis.ctypes.data, increments.ctypes.data, analysis.size))


def sweep(
    analysis: np.ndarray | None, increments: np.ndarray, gains: np.ndarray, carry: np.ndarray
) -> tuple[np.ndarray, float]:
    out = np.empty(increments.shape, "f8" if analysis is None else analysis.dtype)
    fits = (
        carry.dtype == "f8"
        and carry.shape == increments.shape[1:]
        and len(gains) == len(increments)
    )
    if analysis is not None:
        fits = fits and analysis.shape == increments.shape and _suits(analysis)
    if not (fits and _suits(increments, carry)):
        return portable.sweep(analysis, increments, gains, carry)
    rows = gains[:1] if gains.strides[0] == 0 else gains
    if rows.size > len(rows):
        rows = np.broadcast_to(rows, (len(rows), *carry.shape))
    rows = np.ascontiguousarray(rows, np.float64)
    per_step = rows.size // len(rows)
    largest = _kernel("sweep", out.dtype.char + increments.dtype.char)(
        None if analysis is None else analysis.ctypes.data,
        increments.ctypes.data,
        rows.ctypes.data,
        per_step,
        per_step if len(rows) > 1 else 0,
        carry.ctypes.data,
        out.ctypes.data,
        len(increments),
        carry.size,
    )
    return out, float(largest)


def regress(
    targets: np.ndarray,
    predictors: np.ndarray,
    changes: np.ndarray,
    offsets: np.ndarray,
    tapers: np.ndarray,
    ridge: float,
) -> np.ndarray:
    arrays = [np.ascontiguousarray(one, "f8") for one in (targets, predictors, changes, tapers)]
    flat = np.ascontiguousarray(offsets @ (predictors.shape[2], 1), np.uintp)
    out = np.zeros((len(changes), *targets.shape[1:]))
    pointers = [one.ctypes.data for one in (*arrays[:3], out)]
    sizes = len(targets), *out.shape, *predictors.shape[1:]
    patch = flat.ctypes.data, len(flat), arrays[3].ctypes.data
    if not _kernel("regress", "d")(*pointers, *sizes, *patch, ridge):
        raise MemoryError
    return out


def warp(padded: np.ndarray, shifts: np.ndarray, is_cubic: bool) -> np.ndarray:
    padded, shifts = np.ascontiguousarray(padded), np.ascontiguousarray(shifts, "f4")
    out = np.empty(shifts[:, 0].shape, padded.dtype)
    sizes = *out.shape[1:], (padded.shape[-1] - out.shape[-1]) // 2
    for planes in zip(padded, shifts, out, strict=True):
        _kernel("warp", out.dtype.char)(*(one.ctypes.data for one in planes), *sizes, is_cubic)
    return out


def compare(target: np.ndarray, moved: np.ndarray, still: np.ndarray) -> np.ndarray:
    arrays = [np.ascontiguousarray(one, "f4") for one in (target, moved, still)]
    count, rows, columns = len(target), target.shape[1] - 2, target.shape[2] - 2
    out = np.zeros((count, 10, (rows + 1) // 2, (columns + 1) // 2), "f4")
    for planes in zip(*arrays, out, strict=True):
        if not _kernel("compare", "f")(*(one.ctypes.data for one in planes), rows, columns):
            raise MemoryError
    return out


def transform(
    analysis: np.ndarray, centres: np.ndarray, shares: np.ndarray, weights: np.ndarray, least: float
) -> np.ndarray:
    given = (analysis, "f8"), (centres, "i4"), (shares, "f8"), (weights, "f8")
    arrays = [np.ascontiguousarray(*pair) for pair in given]
    out = np.zeros((weights.shape[2], len(centres)))
    pointers = (one.ctypes.data for one in (*arrays, out))
    if not _kernel("transform", "d")(*pointers, len(analysis), *out.shape, least):
        raise MemoryError
    return out


def gather(
    forecast: np.ndarray,
    changes: np.ndarray,
    nearest: np.ndarray,
    areas: np.ndarray,
    sums: np.ndarray,
    least: float,
    wild: float,
) -> None:
    assert sums.dtype == "f8" and sums.flags.carray
    given = (forecast, "f8"), (changes, "f8"), (nearest, "i4"), (areas, "f8")
    arrays = [np.ascontiguousarray(*pair) for pair in given]
    pointers = (one.ctypes.data for one in (*arrays, sums))
    if not _kernel("gather", "d")(*pointers, len(forecast), *changes.shape, least, wild):
        raise MemoryError
