"""The smoother on xarray objects, in memory or lazily on dask."""
