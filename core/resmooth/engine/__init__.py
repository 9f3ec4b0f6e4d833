"""Plans a run, executes it on dask, checks the result and resumes what was interrupted."""
