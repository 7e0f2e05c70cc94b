"""The fit of a table with drivers, which adds responses to the fit of any other."""
