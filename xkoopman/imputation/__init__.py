"""Filling a series' holes with random draws, so that it can be fitted as a complete one."""
