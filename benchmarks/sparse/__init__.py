"""The sparse models."""
