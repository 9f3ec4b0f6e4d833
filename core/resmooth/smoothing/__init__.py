"""The mathematics, on plain arrays with time first. No files and no dask."""
