"""The workers of a run: checking them, sending them tasks, and forming groups of them."""
