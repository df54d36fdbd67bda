"""Analysis of saved runs in xarray. Importing this package registers ``ds.dork``."""

from . import accessor  # noqa: F401
from .decompose import decompose

__all__ = ["decompose"]
