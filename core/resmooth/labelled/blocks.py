"""The sweep and pointwise steps on NumPy or dask arrays alike, with time first."""

import itertools
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from resmooth.smoothing.sweep import LaggedSweep, Sweep, start_sweep

Chunks = tuple[tuple[int, ...], ...] | None


def is_lazy(array: Any) -> bool:
    return hasattr(array, "dask")


def each_block(function: Callable[..., Any], *arrays: Any, dtype: Any) -> Any:
    """Arrays are all lazy and chunked alike, or all in memory."""
    if not is_lazy(arrays[0]):
        return function(*arrays)
    return arrays[0].map_blocks(
        function, *arrays[1:], dtype=dtype, meta=np.empty((0,) * arrays[0].ndim, dtype)
    )


def chunked_like(array: Any, chunks: Chunks) -> Any:
    """Axes of length 1 stay as they are, to be broadcast within each block."""
    if chunks is None:
        return array
    import dask.array

    own = tuple(
        wanted if size > 1 else (1,) for wanted, size in zip(chunks, array.shape, strict=True)
    )
    return array.rechunk(own) if is_lazy(array) else dask.array.from_array(array, own)


def backwards(advance: Callable[..., tuple[Any, np.ndarray]], *arrays: Any) -> Any:
    """`advance(state, *blocks)` gives the next state and a float64 block like the first array's.

    On dask each chunk starts from the state of the next one in time, so none is merged.
    """
    first = arrays[0]
    if not is_lazy(first):
        return advance(None, *arrays)[1]
    import dask.array
    from dask.highlevelgraph import HighLevelGraph

    name = f"resmooth-{dask.base.tokenize(advance, *arrays)}"
    layer: dict[Any, Any] = {}
    for place in itertools.product(*map(range, first.numblocks[1:])):
        state = None
        for when in reversed(range(first.numblocks[0])):
            index = (when, *place)
            blocks = [
                (one.name, *np.minimum(index, np.subtract(one.numblocks, 1)).tolist())
                for one in arrays
            ]
            both = (f"{name}-sweep", *index)
            layer[both] = (advance, state, *blocks)
            layer[name, *index] = (operator.getitem, both, 1)
            if when:
                state = (f"{name}-carry", *index)
                layer[state] = (operator.getitem, both, 0)
    graph = HighLevelGraph.from_collections(name, layer, arrays)
    return dask.array.Array(graph, name, first.chunks, meta=np.empty((0,) * first.ndim))


def corrections(increments: Any, gains: Any, lag: int | None) -> Any:
    return backwards(partial(_advance, lag), increments, gains)


def _advance(
    lag: int | None, later: Sweep | LaggedSweep | None, increments: np.ndarray, gains: np.ndarray
) -> tuple[Sweep | LaggedSweep, np.ndarray]:
    # dask may run a task again, so the incoming state is never changed.
    sweep = later.fork() if later else start_sweep(increments.shape[1:], lag)
    gains = np.broadcast_to(gains, (len(increments), *gains.shape[1:]))
    known = np.where(np.isnan(increments), 0, increments)
    return sweep, sweep.advance(known, gains, np.ones(len(increments), bool))[0]
