"""Passes over a record, in memory or through dask. Nothing here knows about labels."""
