"""A cached property that takes no lock.

That of Python 3.11 holds one lock for all instances while it computes. Two runs on one cluster
would deadlock on it, each waiting inside it for a worker on which the other holds it.
"""

import functools
from typing import Any, TypeVar

T = TypeVar("T")


class cached_property(functools.cached_property[T]):
    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        value = instance.__dict__[self.attrname] = self.func(instance)
        return value
