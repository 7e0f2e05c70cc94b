"""Rules that a table obeys without exception, and that predictions are then held to."""
