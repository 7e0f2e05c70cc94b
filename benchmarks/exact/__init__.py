"""The speed of exact inference."""
