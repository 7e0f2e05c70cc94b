"""The papers' kernels."""
