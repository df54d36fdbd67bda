"""The table of what stands in for each function of NumPy."""

from typing import Any, NoReturn, TypeAlias

from ...algebra.dispatch import RuleTable
from .tape import refuse

Operand: TypeAlias = Any
"""Whatever a model passes to NumPy: a traced array, an array, a number, or a list of them."""

RULES = RuleTable()
rule = RULES.rule

DECLARE = (
    "wrap it in dorkdask.linear_map if it is linear, or in dorkdask.pointwise if it acts on each "
    "entry"
)
"""The remedy for code that cannot be entered."""


def unsupported(name: str) -> NoReturn:
    """End the trace at a function that has no rule."""
    refuse(f"{name} cannot be traced", f"write it with other NumPy functions, or {DECLARE}")
