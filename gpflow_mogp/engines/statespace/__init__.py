"""Exact inference on one input in linear time, for shapes that are Markov."""
