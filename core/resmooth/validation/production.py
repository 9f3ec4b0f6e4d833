"""The simplified smoother as users run it: an archive on disk, through the production engine."""

from typing import Any

import netCDF4
import numpy as np

from resmooth.engine.run import execute
from resmooth.job.model import Job
from resmooth.netcdf_codec import NETCDF_LOCK
from resmooth.reference import Archive
from resmooth.reference.linear_algebra import Array


def smooth_archive(archive: Archive, **options: Any) -> tuple[Array, Array | None]:
    """The smoothed means, and the variances if asked for and known, with NaN for negative ones."""
    output = archive.path.with_name(f"{archive.path.stem}_smoothed.nc")
    run = {"output": str(output), "overwrite": True, "workers": 1}
    execute(Job(**(archive.sources() | run | options)))
    with NETCDF_LOCK, netCDF4.Dataset(output) as file:
        mean = np.ma.filled(file["analysis"][:], np.nan)
        if "analysis_sd" not in file.variables:
            return mean, None
        return mean, np.ma.filled(file["analysis_sd"][:], np.nan) ** 2
