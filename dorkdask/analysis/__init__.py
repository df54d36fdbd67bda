"""Analysis of saved runs in xarray. Importing this package registers ``ds.dork``."""

from . import accessor  # noqa: F401
from .matrices import grouping, provenance

provenance.watch()
grouping.watch()
