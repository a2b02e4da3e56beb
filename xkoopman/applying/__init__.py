"""A solved fit and data in; modes, eigenfunctions and forecasts out."""
