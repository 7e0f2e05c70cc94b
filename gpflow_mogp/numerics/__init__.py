"""Arrays in, arrays out: no TensorFlow and no pandas."""
