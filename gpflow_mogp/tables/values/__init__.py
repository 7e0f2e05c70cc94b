"""Values as sensors give them: markers, bounds, wild readings and skew."""
