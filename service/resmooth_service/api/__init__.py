"""The HTTP API. It only validates and records: no NetCDF call runs in its process."""
