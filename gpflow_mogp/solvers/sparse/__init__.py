"""Gaussian linear algebra through inducing variables."""
