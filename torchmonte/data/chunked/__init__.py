"""Arrays that are larger than memory, piece by piece through Dask, with the in-memory result."""
