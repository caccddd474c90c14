"""What is fitted: maps from a flat vector to the coefficients of every cell."""
