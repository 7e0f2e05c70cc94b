"""Outputs that respond to measured causes: filtered drivers, and a Gaussian process on them."""
