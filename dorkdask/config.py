"""Settings, which Dask's configuration can change under the key ``dorkdask``, and the log."""

import logging

import dask
from dask.utils import parse_timedelta

from . import checks
from .errors import DorkValueError

logger = logging.getLogger("dorkdask")

_DEFAULTS = {
    "frozen-after": "60s",
    "wait-for-workers": "120s",
    "stop-within": "10m",
    "lock-lease": "30s",
    "wait-for-store": "30s",
    "tries": 3,
    "native": True,
}


def seconds(name: str) -> float:
    """A duration."""
    value = dask.config.get(f"dorkdask.{name}", _DEFAULTS[name])
    return checks.positive(f"dorkdask.{name}", parse_timedelta(value))


def count(name: str) -> int:
    """A number of times."""
    value = dask.config.get(f"dorkdask.{name}", _DEFAULTS[name])
    return checks.integer(f"dorkdask.{name}", value)


def flag(name: str) -> bool:
    """A switch."""
    value = dask.config.get(f"dorkdask.{name}", _DEFAULTS[name])
    if isinstance(value, str):  # Dask reads True from the environment, but not true
        value = {"true": True, "false": False}.get(value.lower(), value)
    if value not in (True, False):
        raise DorkValueError(f"dorkdask.{name}={value!r} must be true or false")
    return bool(value)
