"""One pair, end to end: plan, survey for the gross offset, match tiles on Dask, fit one model, and judge it."""
