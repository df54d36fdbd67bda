"""A saved dataset seen as a stack of matrices: its layout, fields, snapshots and product."""
