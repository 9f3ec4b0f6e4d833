"""A plan as dask tasks, here or on a cluster."""
