"""The model that the one call fits, its prior, and the loop that fits it with any engine."""
