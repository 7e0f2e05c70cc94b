"""Scripts for the peers' own environment, which has PyTorch and no TensorFlow."""
