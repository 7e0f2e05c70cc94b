"""Gaussian linear algebra: dense, tiled, Kronecker and low-rank. Internal to the package."""
