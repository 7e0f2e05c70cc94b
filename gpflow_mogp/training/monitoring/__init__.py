"""Progress bars and TensorBoard."""
