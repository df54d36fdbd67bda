"""The ways to take an ensemble or a matrix through time."""
