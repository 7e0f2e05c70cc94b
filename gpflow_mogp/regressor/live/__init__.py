"""Later rows, at a cost that does not grow with the history."""
