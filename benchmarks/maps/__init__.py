"""The regressor on large maps and irregular times."""
