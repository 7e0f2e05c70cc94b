"""What a series has beside the mixture: steps in its level, and profiles of the day."""
