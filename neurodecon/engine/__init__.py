"""Jobs, resuming, logs, progress and Dask. The engine knows no method."""
