"""A job's scenes as one cube by time: lazily in Python, or kept as a Zarr store."""
