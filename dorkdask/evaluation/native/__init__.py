"""Vector machine code for a graph, with a member in each lane."""
