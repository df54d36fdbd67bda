"""The table of what stands in for each function of NumPy."""

from collections.abc import Callable
from typing import Any, NoReturn, TypeAlias, TypeVar

from .tape import refuse

Operand: TypeAlias = Any
"""Whatever a model passes to NumPy: a traced array, an array, a number, or a list of them."""

Rule = TypeVar("Rule", bound=Callable[..., object])

RULES: dict[object, Callable[..., Operand]] = {}
"""For each supported function of NumPy or SciPy, what to call in its place."""


def rule(*functions: object) -> Callable[[Rule], Rule]:
    """Register the decorated function for these."""

    def register(implementation: Rule) -> Rule:
        RULES.update(dict.fromkeys(functions, implementation))
        return implementation

    return register


DECLARE = (
    "wrap it in dorkdask.linear_map if it is linear, or in dorkdask.pointwise if it acts on each "
    "entry"
)
"""The remedy for code that cannot be entered."""


def unsupported(name: str) -> NoReturn:
    """End the trace at a function that has no rule."""
    refuse(f"{name} cannot be traced", f"write it with other NumPy functions, or {DECLARE}")
