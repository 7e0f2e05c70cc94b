"""What follows a fit: totals, a feed of rows, and faulty sensors."""
