"""The regressor on small tables."""
