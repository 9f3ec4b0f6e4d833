"""Decides which fields wrap round, and between which values."""

from contextlib import closing
from typing import Literal

import numpy as np

from resmooth.archive.conventions import quantities
from resmooth.archive.formats.container import Shape, grow
from resmooth.archive.reading.aligned import AlignedSeries
from resmooth.archive.reading.reader import Reader
from resmooth.archive.reading.stored_chunks import StoredChunks
from resmooth.archive.time.timeline import Timeline

Wrap = tuple[float, float]
_SAMPLE = 1 << 20


def wrap_of(
    analysis: AlignedSeries,
    units: str,
    stated: Wrap | Literal[False] | None,
    shape: Shape,
    timeline: Timeline,
) -> tuple[Wrap | None, float | None]:
    """The range of a direction; or the full turn of an angle that may or may not be one."""
    if stated is not None:
        return stated or None, None
    turn, is_direction = quantities.turn_of(analysis.first_view.variable, units)
    if not (turn and is_direction):
        return None, turn
    # Only the values tell 0 to 360 from -180 to 180.
    sizes = grow((1,) * len(shape), shape, _SAMPLE)
    box = tuple(slice(0, min(pair)) for pair in zip(sizes, shape, strict=True))
    outputs = np.flatnonzero(timeline.is_output)
    count = int(np.clip(_SAMPLE // np.prod(sizes), 2, 16))
    low, high = 0.0, 0.0
    with closing(Reader(timeline, StoredChunks(2, 0))) as reader:
        for step in outputs[:: -(-len(outputs) // count)].tolist():
            values = reader.read(analysis, slice(step, step + 1), box).array
            values = values[np.abs(values) <= turn]
            low, high = values.min(initial=low), values.max(initial=high)
    is_signed = low < -turn / 1000 and high < 0.501 * turn
    return ((-turn / 2, turn / 2) if is_signed else (0.0, turn)), None
