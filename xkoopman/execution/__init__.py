"""Plans of work, and running them as dask graphs. Nothing here knows a record."""
