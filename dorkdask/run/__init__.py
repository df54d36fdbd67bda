"""The time loop, in this process or on a group of workers."""

from .entry import monte_carlo, solve

__all__ = ["monte_carlo", "solve"]
