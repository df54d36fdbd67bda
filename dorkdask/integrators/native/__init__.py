"""The time schemes as native operations on a tile, with a time and a step in each lane."""
