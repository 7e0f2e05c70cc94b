"""Exact Gaussian log densities and their gradients, by LAPACK."""
