"""Several runs together: their errors, differences and pools, and a run in other units."""
