"""Run tasks as Dask graphs: on threads, in child processes, or on a cluster."""
