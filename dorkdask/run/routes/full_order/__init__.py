"""The route on which every member of an ensemble runs at full order, in blocks."""

from .factoring import keeps_each_row
from .route import FullOrderRoute, costs_little

__all__ = ["FullOrderRoute", "costs_little", "keeps_each_row"]
