"""The quantities that a run can be asked for, besides its snapshots."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

from ..errors import DorkTypeError
from ..graph.tracing import Operand
from .habits import check_call

Function: TypeAlias = Callable[..., Operand]


@dataclass(frozen=True)
class _OverTime:
    f: Function

    kind: ClassVar[str]

    def __post_init__(self) -> None:
        if not callable(self.f):
            raise DorkTypeError(
                f"{type(self).__name__} takes a function f(t, u, p), and not a "
                f"{type(self.f).__name__}"
            )


@dataclass(frozen=True)
class Peak(_OverTime):
    """An output: the largest value of ``f(t, u, p)`` over time, for each of its entries.

    Examples
    --------
    >>> Peak(lambda t, u, p: u[120]).kind
    'peak'
    """

    kind = "peak"


@dataclass(frozen=True)
class Integral(_OverTime):
    """An output: the integral of ``f(t, u, p)`` over time.

    Examples
    --------
    >>> Integral(lambda t, u, p: p["flow"] * u[-1]).kind
    'integral'
    """

    kind = "integral"


@dataclass(frozen=True)
class Crossing(_OverTime):
    """An output: the first time at which ``f(t, u, p)`` changes its sign, or NaN.

    With `stop`, the member ends when any entry does, and later snapshots hold that state.

    Examples
    --------
    >>> Crossing(lambda t, u, p: u["voltage"] - 2.5, stop=True).stop
    True
    """

    stop: bool = False

    kind = "crossing"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.stop not in (True, False):
            raise DorkTypeError(f"stop={self.stop!r} is not True or False")


Output: TypeAlias = Function | Peak | Integral | Crossing

SERIES = "series"
"""The kind of an output that is a plain function, and has a time axis."""


def kind_of(output: Output) -> str:
    """`SERIES`, or the name of its class in lower case."""
    return output.kind if isinstance(output, _OverTime) else SERIES


def functions_of(outputs: Mapping[str, Output]) -> dict[str, Function]:
    """The function of each output. Refuses what is none."""
    if not isinstance(outputs, Mapping):
        raise DorkTypeError(
            f"outputs is a {type(outputs).__name__}; give a dict, such as "
            "{'well': lambda t, u, p: u[120]}"
        )
    functions = {
        name: one.f if isinstance(one, _OverTime) else one for name, one in outputs.items()
    }
    for name, function in functions.items():
        if not callable(function) or isinstance(function, type):
            raise DorkTypeError(
                f"the output {name!r} is a {type(function).__name__}; give a function f(t, u, p), "
                "or Peak(f), Integral(f) or Crossing(f)"
            )
        check_call(f"the output {name!r}", function, "t, u, p")
    return functions
