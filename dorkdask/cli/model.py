"""A user's Python file, loaded so that it reaches workers which cannot import it."""

import sys
import traceback
import types
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

import cloudpickle

from ..errors import DorkError, DorkValueError
from ..model import Crossing, Ensemble, Integral, Peak, Problem
from .arguments import mention
from .runfile import ModelReference
from .spelling import unknown

# Not the file's own name, which could hide a module such as random.
_MODULE_NAME = "__dorkdask_model__"

# What a run file may name, besides a function.
_NAMED = (Problem, Ensemble, Peak, Integral, Crossing, dict)


class ModelError(DorkError):
    """The user's own code raised an exception."""


@contextmanager
def definitions() -> Iterator[Callable[[ModelReference], object]]:
    """Give a function that finds what a reference names. It runs each file once."""
    modules: dict[Path, types.ModuleType] = {}

    def find(reference: ModelReference) -> object:
        if (path := reference.path.resolve()) not in modules:
            modules[path] = stack.enter_context(_loaded(reference, len(modules)))
        if reference.name not in vars(module := modules[path]):
            raise DorkValueError(
                f"{reference.path}: {unknown('name', reference.name, _definitions(module))}"
            )
        return vars(module)[reference.name]

    with ExitStack() as stack:
        yield find


@contextmanager
def _loaded(reference: ModelReference, number: int) -> Iterator[types.ModuleType]:
    """Run a user's file, before which so many others were.

    Inside the block the file can import its neighbours. Afterwards none of them can be imported,
    so plain pickle refuses their functions, and Dask sends the code itself with cloudpickle.
    """
    path = reference.path.absolute()
    try:
        source = path.read_bytes()
    except OSError as error:
        raise DorkValueError(
            f"cannot read the model {reference.path}: {error.strerror}; "
            "a path in a run file starts from the run file's folder"
        ) from error
    module = types.ModuleType(own := _MODULE_NAME + str(number or ""))
    module.__file__ = str(path)
    already_imported = set(sys.modules)
    sys.modules[own] = module
    sys.path.insert(0, str(path.parent))
    try:
        exec(compile(source, path, "exec"), vars(module))
        yield module
    finally:
        sys.path.remove(str(path.parent))
        for name in sys.modules.keys() - already_imported:
            if name == own or _is_neighbour(name, path.parent):
                cloudpickle.register_pickle_by_value(sys.modules[name])
                del sys.modules[name]


def _definitions(module: types.ModuleType) -> list[str]:
    return [
        name
        for name, value in vars(module).items()
        if not name.startswith("_") and (callable(value) or isinstance(value, _NAMED))
    ]


def _is_neighbour(name: str, folder: Path) -> bool:
    """Whether a module came from ``folder`` itself, and not from an environment inside it."""
    module = sys.modules[name]
    home = folder / name.partition(".")[0]
    file = getattr(module, "__file__", None)
    if file is None:
        return any(Path(place).is_relative_to(home) for place in getattr(module, "__path__", ()))
    # Compiled extensions cannot travel, so they stay importable by name.
    return file.endswith(".py") and (
        Path(file) == home.with_suffix(".py") or Path(file).is_relative_to(home)
    )


@contextmanager
def blamed(reference: ModelReference, arguments: Mapping[str, object]) -> Iterator[None]:
    """Turn an exception that passed through the user's code into a message with its line."""
    try:
        yield
    except (Exception, SystemExit) as error:
        place = _last_user_line(error, reference.path.absolute().parent)
        if place is None:
            raise
        if isinstance(error, DorkError):
            reason = str(error)
        else:
            detail = error.msg if isinstance(error, SyntaxError) else str(error)
            reason = type(error).__name__ + (f": {detail}" if detail else "")
        raise ModelError(f"{place}: {reason}{mention(arguments)}") from error


def _last_user_line(error: BaseException, folder: Path) -> str | None:
    if isinstance(error, SyntaxError) and error.filename and _is_users(error.filename, folder):
        return f"{error.filename}, line {error.lineno or 1}"
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        file = frame.f_code.co_filename
        if file == "<dynamic-code>":
            # cloudpickle drops the file's name from code, but keeps it among the globals.
            file = frame.f_globals.get("__file__", file)
        if _is_users(file, folder):
            return f"{file}, line {line}, in {frame.f_code.co_name}"
    return None


def _is_users(filename: str, folder: Path) -> bool:
    # A virtual environment, Python itself or a clone of dorkdask may lie below the model's folder.
    file = Path(filename)
    libraries = (Path(__file__).parents[1], Path(traceback.__file__).parent)
    return (
        file.is_relative_to(folder)
        and not {"site-packages", "dist-packages"} & set(file.relative_to(folder).parts)
        and not any(file.is_relative_to(library) for library in libraries)
    )
