"""From labelled data or files to factors."""

from .entry import decompose

__all__ = ["decompose"]
