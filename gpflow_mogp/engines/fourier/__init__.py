"""The engine for one input on a regular grid. Time is counted in steps; tables are `[T, P]`."""
