"""A whole fit: the order of its reads, and what it keeps. Start at `pipeline`."""
