"""One file for each family of time schemes."""
