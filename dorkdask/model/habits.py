"""Errors for calls that are written as for `scipy.integrate.solve_ivp`."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from ..errors import DorkTypeError

P = ParamSpec("P")
T = TypeVar("T")

_INSTEAD = {
    "fun": "it is the model's rhs(t, u, p)",
    "y0": "it is the model's initial, an array or a function of p",
    "args": "give the model parameters={name: values}, which rhs(t, u, p) reads as p[name]",
    "t_span": "it belongs to the model, and dataclasses.replace(model, t_span=...) changes it",
    "t_eval": "give solve save_at, the times of the snapshots",
    "dense_output": "give solve outputs and output_times",
    "rtol": "give solve tol, the error relative to the whole field",
    "atol": "give solve only tol, the error relative to the whole field",
    "max_step": "give solve max_dt",
    "first_step": "leave it out, or give solve a fixed step, dt",
    "method": "leave it out, because solve chooses the scheme, for a stiff model too",
    "jac": "leave it out, because the Jacobian is found from rhs",
    "jac_sparsity": "leave it out, because the Jacobian is found from rhs",
    "vectorized": "leave it out; Ensemble.from_member takes functions of one member",
    "events": "give solve outputs={name: Crossing(f)}",
}


def with_hints(function: Callable[P, T]) -> Callable[P, T]:
    """The same function, which says what takes the place of an argument of `solve_ivp`."""
    own = inspect.signature(function).parameters

    @functools.wraps(function)
    def hinting(*args: P.args, **keywords: P.kwargs) -> T:
        if not own.keys() & {"rhs", "step"} and args and is_rhs(args[0]):
            raise DorkTypeError(
                f"{function.__name__} takes a model, and not its rhs; make one with "
                "Ensemble.from_member(rhs, initial, t_span, parameters=...)"
            )
        if foreign := [key for key in keywords if key in _INSTEAD and key not in own]:
            hints = ". ".join(f"{key} is for solve_ivp: {_INSTEAD[key]}" for key in foreign)
            raise DorkTypeError(f"in {function.__name__}, {hints}")
        return function(*args, **keywords)

    return hinting


def _signature(function: object) -> inspect.Signature | None:
    try:
        # A decorator may take other arguments than what it wraps.
        return inspect.signature(function, follow_wrapped=False) if callable(function) else None
    except (TypeError, ValueError):
        return None


def is_rhs(function: object) -> bool:
    """Whether it looks like ``rhs(t, u, ...)``, and not like a function that makes a model."""
    signature = _signature(function)
    first = list(signature.parameters.values())[:2] if signature else []
    needed = [one.name for one in first if one.default is one.empty]
    return len(needed) == 2 and needed[0].strip("_") in ("t", "time", "")


def check_call(name: str, function: object, arguments: str, remedy: str = "") -> None:
    """Refuse a function that cannot be called with these `arguments`, such as ``"t, u, p"``."""
    if (signature := _signature(function)) is None:
        return
    try:
        signature.bind(*arguments.split(", "))
    except TypeError:
        raise DorkTypeError(
            f"{name} takes ({', '.join(signature.parameters)}); write it as "
            f"{name}({arguments}){remedy}"
        ) from None
