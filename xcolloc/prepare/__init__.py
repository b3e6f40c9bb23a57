"""Files, units, grids and calendars: everything before the statistics."""
