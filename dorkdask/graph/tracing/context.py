"""A user's function that is called with a context variable set, traced or not."""

import inspect
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

caller: ContextVar[Any] = ContextVar("caller", default=None)
"""The `context` of the function that is running, if it has one."""


class InContext:
    """By it, what the function calls can learn of the model that it is called for."""

    def __init__(self, function: Callable[..., Any], context: object) -> None:
        self.__wrapped__, self.context = function, context

    def __call__(self, *args: Any) -> Any:
        token = caller.set(self.context)
        try:
            return self.__wrapped__(*args)
        finally:
            caller.reset(token)

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.__wrapped__, follow_wrapped=False)
