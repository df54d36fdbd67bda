"""Which scheme to take, how long its steps are, and when snapshots fall."""
