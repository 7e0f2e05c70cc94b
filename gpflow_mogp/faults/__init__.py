"""Finds the faults of single sensors, from the weights `K⁻¹ y` of their values."""
