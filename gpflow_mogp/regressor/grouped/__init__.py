"""The fit of a table of many units."""
