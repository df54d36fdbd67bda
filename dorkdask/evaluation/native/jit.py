"""Compile routines for the CPU of this process, and keep those that were used last."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache

from ... import config
from .ir import Function, Value

Recipe = tuple[Callable[..., Value | None], *tuple[Hashable, ...]]
"""A function that writes a routine, and its further arguments. These say nothing of sizes."""

_KEPT = 512
"""Routines in the cache. One takes a few kB, and a model has a dozen."""


class NotCompiled(Exception):
    """Says why some work is left to NumPy."""


@dataclass(frozen=True)
class Target:
    """A kind of CPU, and how many doubles its vector registers hold."""

    cpu: str
    features: str
    width: int

    @property
    def fuses(self) -> bool:
        """Whether it multiplies and adds with a single rounding."""
        return bool({"+fma", "+neon"} & set(self.features.split(",")))


@dataclass(frozen=True)
class Routine:
    """Machine code at an `address`, which lasts as long as its `engine`."""

    address: int
    engine: object


_cache = OrderedDict[tuple[Target, int, Recipe], Routine]()
_mutex = threading.Lock()
_allowed = ContextVar("allowed", default=True)


@contextmanager
def as_on_the_client(allowed: bool) -> Iterator[None]:
    """For a task, since a worker does not see what the client has set in its configuration."""
    token = _allowed.set(allowed)
    try:
        yield
    finally:
        _allowed.reset(token)


def obstacle() -> str:
    """Why this process runs no native code, if it does not."""
    if not (_allowed.get() and config.flag("native")):
        return "dorkdask.native is off in Dask's configuration"
    return _failure()


@cache
def _failure() -> str:
    try:
        host()
    except Exception as error:  # no library, no back end for the CPU, or no executable memory
        return f"LLVM cannot run here ({type(error).__name__}: {error})"
    return ""


@cache
def host() -> Target:
    """This CPU. Raises whatever keeps LLVM from running here."""
    import llvmlite.binding as llvm  # here, because it takes 50 ms and may fail

    try:
        llvm.initialize_native_target()
    except RuntimeError:  # older versions want this first, and newer ones forbid it
        llvm.initialize()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.check_jit_execution()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    has = features.split(",")
    width = 8 if "+avx512f" in has else 4 if "+avx" in has else 2
    return Target(llvm.get_host_cpu_name(), features, width)


def routines(recipes: Iterable[Recipe], lanes: int, target: Target) -> dict[Recipe, Routine]:
    """Those that are not in the cache are compiled together."""
    keys = {recipe: (target, lanes, recipe) for recipe in recipes}
    with _mutex:
        if missing := [recipe for recipe, key in keys.items() if key not in _cache]:
            made = _compiled(missing, lanes, target)
            _cache.update(zip((keys[recipe] for recipe in missing), made, strict=True))
        found = {recipe: _cache[key] for recipe, key in keys.items()}
        for key in keys.values():
            _cache.move_to_end(key)
        while len(_cache) > _KEPT:
            _cache.popitem(last=False)
    return found


def forget() -> None:
    """Empty the cache, so that a benchmark can count compiling."""
    with _mutex:
        _cache.clear()


def _compiled(recipes: list[Recipe], lanes: int, target: Target) -> list[Routine]:
    import llvmlite.binding as llvm

    texts, declarations = [], set[str]()
    for number, (write, *structure) in enumerate(recipes):
        function = Function(lanes, target.fuses)
        result = write(function, *structure)
        texts.append(function.text(f"routine{number}", result))
        declarations |= function.declarations
    module = llvm.parse_assembly("\n".join([*declarations, *texts]))
    module.verify()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=target.cpu, features=target.features, opt=1, jit=True
    )
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    names = (f"routine{number}" for number in range(len(recipes)))
    return [Routine(engine.get_function_address(name), engine) for name in names]
