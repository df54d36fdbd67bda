"""Analysis of saved runs in xarray. Importing this package registers ``ds.dork``."""

from . import accessor  # noqa: F401
