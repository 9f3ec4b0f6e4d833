"""The innermost loops: compiled if a C compiler was at hand on installation, else NumPy.

Both give the same bits, but for rounding in sums over members.
RESMOOTH_KERNELS=numpy chooses NumPy.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING

from resmooth.kernels import portable as _chosen
from resmooth.kernels import sideways as _sideways

if not TYPE_CHECKING and os.environ.get("RESMOOTH_KERNELS") != "numpy":
    try:  # noqa: SIM105
        _chosen = _sideways = import_module("resmooth.kernels.compiled")
    except OSError:
        pass

IS_COMPILED = _chosen.__name__.endswith("compiled")
extents = _chosen.extents
fill_missing = _chosen.fill_missing
mark_missing = _chosen.mark_missing
regress = _chosen.regress
shuffle = _chosen.shuffle
sweep = _chosen.sweep
unshuffle = _chosen.unshuffle
zero_missing = _chosen.zero_missing
compare = _sideways.compare
gather = _sideways.gather
transform = _sideways.transform
warp = _sideways.warp
