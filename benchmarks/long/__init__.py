"""The regressor on long tables."""
