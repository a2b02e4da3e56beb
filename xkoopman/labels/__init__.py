"""From xarray objects to plain records and back: calendars, grids, masks and units."""
