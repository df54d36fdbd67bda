"""A model as a graph: its nodes, how NumPy code is traced into one, and how that is folded."""
