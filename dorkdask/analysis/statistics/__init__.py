"""Moments, quantiles and EOFs over the columns, and how far a run's error lets one trust them."""
