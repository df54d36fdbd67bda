"""Solves and exponentials of the linear part, and of each member's Jacobian matrix."""
