"""The sweep and pointwise steps on NumPy or dask arrays alike, with time first."""

import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from resmooth.smoothing.sweep import LaggedSweep, Sweep, start_sweep


def is_lazy(array: Any) -> bool:
    return hasattr(array, "dask")


def each_block(function: Callable[..., Any], *arrays: Any, dtype: Any) -> Any:
    """Arrays are all lazy and chunked alike, or all in memory."""
    if not is_lazy(arrays[0]):
        return function(*arrays)
    return arrays[0].map_blocks(
        function, *arrays[1:], dtype=dtype, meta=np.empty((0,) * arrays[0].ndim, dtype)
    )


def chunked_like(array: Any, chunks: tuple[tuple[int, ...], ...] | None) -> Any:
    """Axes of length 1 stay as they are, to be broadcast within each block."""
    if chunks is None:
        return array
    import dask.array

    own = tuple(
        wanted if size > 1 else (1,) for wanted, size in zip(chunks, array.shape, strict=True)
    )
    return array.rechunk(own) if is_lazy(array) else dask.array.from_array(array, own)


def corrections(increments: Any, gains: Any, lag: int | None) -> Any:
    """SI. On dask each chunk starts from the carry of the next one in time, so none is merged."""
    if not is_lazy(increments):
        return _advance(None, increments, gains, lag)[1]
    import dask.array
    from dask.highlevelgraph import HighLevelGraph

    name = f"resmooth-{dask.base.tokenize(increments, gains, lag)}"
    layer: dict[Any, Any] = {}
    for place in itertools.product(*map(range, increments.numblocks[1:])):
        carry = None
        for when in reversed(range(increments.numblocks[0])):
            index = (when, *place)
            own_gains = (
                gains.name,
                *(min(i, count - 1) for i, count in zip(index, gains.numblocks, strict=True)),
            )
            both = (f"{name}-sweep", *index)
            layer[both] = (_advance, carry, (increments.name, *index), own_gains, lag)
            layer[name, *index] = (operator.getitem, both, 1)
            if when:
                carry = (f"{name}-carry", *index)
                layer[carry] = (operator.getitem, both, 0)
    graph = HighLevelGraph.from_collections(name, layer, [increments, gains])
    return dask.array.Array(graph, name, increments.chunks, meta=np.empty((0,) * increments.ndim))


def _advance(
    later: Sweep | LaggedSweep | None, increments: np.ndarray, gains: np.ndarray, lag: int | None
) -> tuple[Sweep | LaggedSweep, np.ndarray]:
    # dask may run a task again, so the incoming state is never changed.
    sweep = later.fork() if later else start_sweep(increments.shape[1:], lag)
    gains = np.broadcast_to(gains, (len(increments), *gains.shape[1:]))
    known = np.where(np.isnan(increments), 0, increments)
    return sweep, sweep.advance(known, gains, np.ones(len(increments), bool))[0]
