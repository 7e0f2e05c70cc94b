"""The user's containers, dates, text and transforms, to and from cells: no TensorFlow."""
