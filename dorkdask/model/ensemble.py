"""One equation for many values of its parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import xarray as xr

from .. import tall
from ..algebra import EVERY, LowRank, Operator, as_operator, floating
from ..caching import cached_property
from ..errors import DorkTypeError, DorkValueError
from ..graph.folding import fold
from ..graph.maps import Expansion
from ..graph.nodes import STATE, Input, Mapped, Node
from ..graph.program import Program
from ..graph.tracing import Operand, Traced, Tracer
from ..parameters.labels import Grid, grid_of
from ..parameters.parameters import COEFFICIENTS, Parameters, Sampling, Values
from ..parameters.random_field import RandomField
from .clock import Duration, Time
from .display import as_html, parameter_rows
from .equation import Equation
from .estimated import estimated
from .fields import Field, Layout, check_name
from .forms import AllMembers, Form, OneMember, traced_input, traced_parameters
from .habits import check_call, with_hints
from .restart import SavedState, saved_state
from .step_times import StepTimes, check_whole, is_whole, span_of

_USE_RESTART = "to go on from the states of all members, use ensemble.restart(state, until)"


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble(Equation):
    """``mass @ du/dt = linear @ u + rhs(t, u, p)`` for many members.

    Most models are easier to write for one member, with `from_member`. Here the functions take
    many members at once: rows are points, and columns are members.

    Parameters
    ----------
    rhs : callable or None
        ``rhs(t, u, p)`` gets some of the members: ``u`` is (points, members), and ``p[name]`` has
        the members along its first axis. Members must not depend on each other.
    initial : callable or operator
        ``initial(p)`` is called on blocks of members, and returns an array that broadcasts to
        (points, members). An operator, such as a saved state, holds all of them.
    t_span : (start, end)
        Numbers, or datetimes. With those, ``t`` is in seconds since the start.
    parameters : dict
        For each name a SciPy distribution, a `RandomField`, or an array of shape (members, ...).
    size : int, optional
        The number of members. Needed unless an array gives it.
    seed : int
        A member's value depends only on the seed, the parameter's name and the member's index.
    sampling : "random" or "sobol"
        Scrambled Sobol points fill the space of the parameters more evenly.
    linear : matrix, optional
        A linear term that is the same for all members. It may as well be written in `rhs`.
    mass : matrix, optional
        Sparse or dense, or the vector of a diagonal one.
    weights : array, optional
        Cell sizes, which every norm and tolerance uses.
    noise : callable, optional
        ``noise(t, u, p)`` returns a list with one state ``gₖ`` for each Wiener process, and
        ``Σ gₖ dWₖ`` is added to ``mass @ du`` in Itô's sense. A run then needs `dt`.
    coords : dict, optional
        The coordinates of a grid whose points, in C order, are the rows.
    name : str
        The name of the field.
    attrs : dict, optional
        Its attributes, such as ``units``.

    Examples
    --------
    >>> x = np.linspace(0, 1, 50)
    >>> Ensemble(
    ...     rhs=lambda t, u, p: -p["rate"] * u,
    ...     initial=lambda p: np.sin(np.pi * x)[:, None],
    ...     t_span=(0, 1),
    ...     parameters={"rate": [0.5, 1.0, 2.0]},
    ... )
    <Ensemble u: 50 points x 3 members, parameters rate, t from 0 to 1>
    """

    _: KW_ONLY
    parameters: Mapping[str, Operand]
    size: int | None = None
    seed: int = 0
    sampling: Sampling = "random"
    noise: Callable[..., Sequence[Operand]] | None = None

    columns = "member"
    column_root_weights = None
    function_name = "rhs"

    @staticmethod
    @with_hints
    def from_member(
        rhs: Callable[..., Operand] | None,
        initial: Operand,
        t_span: tuple[Time, Time],
        *,
        parameters: Mapping[str, Operand],
        derived: Callable[..., Mapping[str, Operand]] | None = None,
        **keywords: Operand,
    ) -> Ensemble:
        """An ensemble from functions of one member, written in ordinary NumPy.

        Parameters
        ----------
        rhs : callable
            ``rhs(t, u, p)`` returns the time derivative, in the structure of ``u``.
            ``p[name]`` is a number or an array.
        initial : callable
            ``initial(p)`` returns an array of any shape, or a dict of arrays and numbers, the
            *fields*. A `DataArray` gives a field its dimensions and attributes.
        t_span : (start, end)
        parameters : dict
        derived : callable, optional
            ``derived(p)`` returns a dict of numbers and arrays, which is added to ``p``. It may be
            any code, such as a sparse solve. It is called once for a member, where that is run.
        **keywords
            Those of `Ensemble`. `coords` name the axes of each field that has the grid's shape.
            `mass`, `weights` and `attrs` may be dicts with an entry for some of the fields.

        Examples
        --------
        >>> def rhs(t, c, p):
        ...     eaten = p["rate"] * c["prey"] * c["hunters"]
        ...     return {"prey": np.roll(c["prey"], 1) - eaten, "hunters": eaten - c["hunters"]}
        >>> start = {"prey": np.linspace(0, 1, 20), "hunters": np.ones(20)}
        >>> Ensemble.from_member(rhs, lambda p: start, (0, 1), parameters={"rate": [1, 2, 3]})
        <Ensemble prey hunters: 40 points x 3 members, parameters rate, t from 0 to 1>
        """
        keywords |= {"parameters": parameters, "derived": derived}
        return MemberEnsemble(rhs, initial, t_span, **keywords)

    @staticmethod
    @with_hints
    def from_step(
        step: Callable[..., Operand],
        initial: Operand,
        t_span: tuple[Time, Time],
        *,
        dt: Duration,
        parameters: Mapping[str, Operand],
        **keywords: Operand,
    ) -> Ensemble:
        """An ensemble from one member's loop, ``u = step(t, u, p)``. Its result is the loop's.

        Parameters
        ----------
        step : callable
            ``step(t, u, p)`` returns the state at ``t + dt``, and may change ``u`` to make it.
            It is called with ``t = start + k * dt``, for ``k`` from 0.
        initial : callable
        t_span : (start, end)
            A whole number of steps.
        dt : float or timedelta
        parameters : dict
        **keywords
            Those of `from_member`, except `linear` and `mass`. What `noise` gives is added to
            the state before each step.

        Examples
        --------
        >>> def step(t, h, p):
        ...     h[1:] += 0.5 * (h[:-1] - h[1:])
        ...     return np.minimum(h + 0.1 * p["rain"], 1)
        >>> Ensemble.from_step(step, np.zeros(20), (0, 5), dt=0.1, parameters={"rain": [1, 2, 3]})
        <Ensemble u: 20 points x 3 members, parameters rain, 50 steps, t from 0 to 5>
        """
        keywords |= {"parameters": parameters, "dt": dt}
        return LoopEnsemble(step, initial, t_span, **keywords)

    @property
    def loop_dt(self) -> float | None:
        """The step of a loop, whose `rhs` gives the next state. Otherwise None."""
        return None

    @property
    def step_time(self) -> Callable[[float], float]:
        """For any time, that which the model's functions get."""
        return float

    def restart(
        self, state: Operand, until: Time, *, parameters: Mapping[str, Operand] | None = None
    ) -> Self:
        """The same members, going on from a state.

        Parameters
        ----------
        state : Dataset, DataArray, array or dict
            A result, whose last snapshot is taken without forming its field. Or the members' fields
            at one time, as ``ds.dork.field()`` gives them: a plain array has the members first.
            Without a ``time`` coordinate, the state is at the end of this ensemble's `t_span`.
        until : float or datetime
            The new end.
        parameters : dict, optional
            Replaces some of the parameters. A result of `assimilate` brings its own estimates.

        Examples
        --------
        >>> decay = Ensemble.from_member(
        ...     lambda t, u, p: -p["k"] * u, np.ones(5), (0, 1), parameters={"k": [1, 2, 3]}
        ... )
        >>> decay.restart(dk.solve(decay), 4, parameters={"k": [0, 0, 1]})
        <Ensemble u: 5 points x 3 members, parameters k, t from 1 to 4>
        """
        if not isinstance(parameters := {} if parameters is None else parameters, Mapping):
            raise DorkTypeError("parameters must be a dict of distributions or arrays")
        if unknown := [name for name in parameters if name not in self.parameters]:
            raise DorkValueError(
                f"there is no parameter {unknown[0]!r} to replace; the ensemble has "
                f"{list(self.parameters)}"
            )
        priors = {name: one for name, one in self.parameters.items() if name not in parameters}
        parameters = {**estimated(state, priors), **parameters}
        saved, start = saved_state(state, self.layout, self.drawn, parameters, self.clock)
        span = self.clock.onward(start, until)
        given = {**self.parameters, **parameters}
        twin = self._restarted(initial=saved, t_span=span, parameters=given, size=None)
        if not parameters:
            twin.drawn.share_derived(self.drawn)
        return twin

    def _restarted(self, **changes: Operand) -> Self:
        return replace(self, **changes)

    @property
    def saved(self) -> SavedState | None:
        """The state from which it was restarted, if it was."""
        return self.initial if isinstance(self.initial, SavedState) else None

    @property
    def noise_seed(self) -> int:
        """A restarted ensemble must not draw the increments of its first steps again."""
        if self.saved is None:
            return self.seed
        return (int(self.seed) + 1) << 64 | int(np.float64(self.t_span[0]).view(np.uint64))

    def __post_init__(self) -> None:
        super().__post_init__()
        dict_of = ", where p is a dict of the member's parameters"
        check_call(self.function_name, self.rhs, "t, u, p", dict_of)
        check_call("noise", self.noise, "t, u, p", dict_of)
        if isinstance(self.initial, xr.Dataset):
            raise DorkTypeError(f"initial is a Dataset; {_USE_RESTART}")
        if not hasattr(self.initial, "shape"):
            check_call("initial", self.initial, "p", dict_of)
        if self.noise is not None and not callable(self.noise):
            raise DorkTypeError(f"noise is a {type(self.noise).__name__}; it must be a function")
        if len(self.matrices) == 2:
            raise DorkValueError("linear=(A, B) would mix the members; give one matrix")
        self.drawn  # noqa: B018 (checks the parameters)
        self._check_state()

    def _check_state(self) -> None:
        self._check_sides(self._grid, "member")
        if self.operator is not None and self.operator.shape[0] != self.shape[0]:
            raise DorkValueError(
                f"initial has shape {self.operator.shape}, but there are {self.shape[0]} points"
            )
        if self._grid:
            self.check_sizes()

    @cached_property
    def drawn(self) -> Parameters:
        """Every member's parameters."""
        return self._drawn_on(self.saved.layout.grids if self.saved else [self._coordinates])

    def _drawn_on(self, grids: Sequence[Grid]) -> Parameters:
        columns, saved = 1 if self.operator is None else self.operator.shape[1], self.saved
        for name in self.parameters if isinstance(self.parameters, Mapping) else ():
            check_name("parameter", name, taken=self._grid or ["x"])
        sizes = {"initial has": columns} if columns > 1 else {}
        return Parameters(
            self.parameters,
            size=self.size,
            seed=self.seed,
            sampling=self.sampling,
            other_sizes={"the state has": len(saved.coefficients)} if saved else sizes,
            grids=grids,
            derived=getattr(self, "derived", None),
            coefficients=saved.coefficients if saved else None,
            sobol_widths=saved.sobol_widths if saved else {},
        )

    @cached_property
    def operator(self) -> Operator | None:
        """The initial state, if it is given as a matrix."""
        if self.saved or (callable(self.initial) and not hasattr(self.initial, "shape")):
            return None
        return as_operator(self._on_coords(self.initial), "initial")

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The numbers of points and of members."""
        return self.layout.size, self.drawn.size

    @cached_property
    def layout(self) -> Layout:
        """The fields that the rows hold."""
        if self.saved:
            return self.saved.layout
        known = self.matrices[0] if self.matrices else self.operator
        if self._grid or known is not None:
            dims = self._grid or {"x": known.shape[0]}
        elif len(shape := np.shape(self.initial(_first(self.drawn)))) == 2:
            dims = {"x": shape[0]}
        else:
            raise DorkValueError(
                f"initial returned shape {shape}; return (points, members), or give coords. For "
                "functions of one member, use Ensemble.from_member"
            )
        return Layout((Field(self.name, dims, self.attrs or {}),), self._coordinates)

    @cached_property
    def form(self) -> Form:
        """How the user's functions are called."""
        return AllMembers(self.layout, self.drawn)

    @cached_property
    def dtype(self) -> np.dtype:
        """The type of the initial state."""
        first = range(min(2, self.drawn.size))
        return self.start(first, self.drawn.values(first)).dtype

    def start(self, members: range | np.ndarray, values: Values) -> np.ndarray:
        """The initial state of a few members, which may be read-only."""
        if self.saved:
            block = self.saved.of(values[COEFFICIENTS].T)
        elif (A := self.operator) is None:
            block = self.form.initial(self.initial, values, len(members))
        else:
            ranged = isinstance(members, range)
            columns = slice(members[0], members[-1] + 1) if ranged else np.asarray(members)
            block = tall.compute(A.entries(EVERY, columns if A.shape[1] > 1 else EVERY))
        shape = (self.shape[0], len(members))
        block = np.broadcast_to(block.astype(floating(block.dtype), copy=False), shape)
        if not np.isfinite(block).all():
            point, member = np.argwhere(~np.isfinite(block))[0]
            raise DorkValueError(
                f"the initial state is {block[point, member]} at {self.layout.locate(point)} of "
                f"member {members[member]}; it must be finite"
            )
        return block

    def traced_initial(self) -> Node:
        """The graph of `initial`. Raises `NotTraced`."""
        if saved := self.saved:
            z = traced_input(COEFFICIENTS, saved.coefficients).node
            if saved.modes is not None:
                z = Mapped(Expansion(COEFFICIENTS, saved.modes), z, z.dtype)
            return fold(z, {})

        def run(function: Callable[..., Operand], t: Operand) -> Node:
            return self.form.trace_initial(function, traced_parameters(self.drawn))

        start = self.t_span[0]
        tracer = Tracer(self.initial, run, self.shape[0])
        return Program(tracer, (start, start), self.drawn).at(start)[0]

    def traced_rhs(
        self, dtype: np.dtype, processes: int = 0, only: float | None = None, symbolic: bool = False
    ) -> Program:
        """The graph of `rhs`, or with `processes` that of ``Σ gₖ dWₖ``. Raises `NotTraced`.

        With `only`, the function is called at that time and no other: as a plain number, unless
        it may be `symbolic`.
        """
        tracer = self.tracer(dtype, processes)
        tracer.needs_time = only is not None and not symbolic
        span = self.t_span if only is None else (only, only)
        return Program(tracer, span, self.drawn, self.step_time)

    def tracer(self, dtype: np.dtype, processes: int = 0) -> Tracer:
        """What traces `rhs`, or with `processes` the noise."""
        state = Input("state", self.shape[0], dtype, STATE)

        def run(function: Callable[..., Operand], t: Operand) -> Node:
            if processes:
                dW = Traced.of(Input("dW", processes, np.dtype(float), STATE), (processes,))
                function = partial(self.form.kick, function, dW)
            u = Traced.of(state, (state.size,))
            return self.form.trace(function, t, u, traced_parameters(self.drawn))

        function = self.noise if processes else self.rhs
        assert function is not None
        return Tracer(function, run, state.size)

    def _repr_html_(self) -> str:
        def graph() -> Node:
            return self.traced_rhs(np.result_type(self.dtype, float)).at(self.t_span[0])[0]

        rows = parameter_rows(self.parameters, self.drawn.shapes)
        return as_html(self, rows, None if self.rhs is None else graph)

    def __repr__(self) -> str:
        title = f"Ensemble {' '.join(one.name for one in self.layout.fields)}"
        names = f"parameters {' '.join(self.parameters) or 'none'}"
        steps = [] if (dt := self.loop_dt) is None else [f"{round(np.ptp(self.t_span) / dt)} steps"]
        return self._describe(title, "{} points x {} members".format(*self.shape), names, *steps)


@dataclass(frozen=True, eq=False, repr=False)
class MemberEnsemble(Ensemble):
    """What `Ensemble.from_member` makes."""

    _: KW_ONLY
    derived: Callable[..., Mapping[str, Operand]] | None = None

    def __post_init__(self) -> None:
        if self.derived is not None and not callable(self.derived):
            raise DorkTypeError(
                f"derived is a {type(self.derived).__name__}; it must be a function"
            )
        check_call("derived", self.derived, "p")
        fixed = None if callable(self.initial) or self.saved else self.initial
        if fixed is not None:
            arrays = fixed.values() if isinstance(fixed, Mapping) else [fixed]
            if any(isinstance(A, LowRank) or "member" in getattr(A, "dims", ()) for A in arrays):
                raise DorkValueError(f"initial must be the state of one member; {_USE_RESTART}")
        if not callable(self.initial) and not self.saved:
            object.__setattr__(self, "initial", partial(_fixed, self.initial))
        super().__post_init__()
        if fixed is not None and self._is_table(fixed):
            raise DorkValueError(
                f"initial seems to hold a state for each of the {self.drawn.size} members; "
                f"{_USE_RESTART}. If it is one member's, write initial=lambda p: state"
            )

    def _is_table(self, state: Operand) -> bool:
        """Whether an unnamed axis of a fixed state counts the members, and `rhs` needs none."""
        fields, named = self.layout.fields, self.layout.named
        arrays = {one.name: np.asarray(state[one.name] if named else state) for one in fields}
        for axis in (0, -1) if max(len(one.dims) for one in fields) > 1 else ():
            sides = [list(one.dims.items())[axis] for one in fields if one.dims]
            made_up = [dim not in self._grid and "_dim_" in dim for dim, _ in sides]
            if not all(made_up) or [size for _, size in sides] != [self.drawn.size] * len(fields):
                continue
            if all((A == A.take([0], axis)).all() for A in arrays.values()):
                continue
            first = {name: 1.0 * A.take(0, axis) for name, A in arrays.items()}
            one = first if named else first[self.name]
            with suppress(Exception), np.errstate(all="ignore"):
                layout = Layout.of(one, {}, self.name, {})
                p = OneMember.parameters(_first(self.drawn), 0)
                layout.packed(self.rhs(self.t_span[0], one, p), "rhs")  # type: ignore[misc]
                return True
        return False

    def _check_state(self) -> None:
        dims = [dim for one in self.layout.fields for dim in one.dims]
        for name in self.parameters:
            check_name("parameter", name, taken=dims)
        self.check_sizes()

    @property
    def operator(self) -> None:
        return None

    @cached_property
    def form(self) -> Form:
        return OneMember(self.layout, self.drawn)

    @cached_property
    def drawn(self) -> Parameters:
        drawn = self._drawn_on(self.saved.layout.grids if self.saved else [self._coordinates])
        labelled = any(isinstance(v, RandomField | xr.DataArray) for v in self.parameters.values())
        if self.saved or not (labelled or self.derived):
            return drawn
        # A field that has labels of its own has its axes in that order, whatever `coords` has.
        state = self.initial(OneMember.parameters(_first(drawn), 0))
        parts = state.values() if isinstance(state, Mapping) else [state]
        grids = [grid_of(part) for part in parts if isinstance(part, xr.DataArray)]
        own = [{d: self._coordinates.get(d, labels) for d, labels in g.items()} for g in grids]
        return self._drawn_on([*own, self._coordinates]) if own else drawn

    @cached_property
    def layout(self) -> Layout:
        if self.saved:
            return self.saved.layout
        state = self.initial(OneMember.parameters(_first(self.drawn), 0))
        return Layout.of(state, self._coordinates, self.name, self.attrs or {})


@dataclass(frozen=True, eq=False, repr=False)
class LoopEnsemble(MemberEnsemble):
    """What `Ensemble.from_step` makes. Its `rhs` is the step.

    Attributes
    ----------
    origin
        The start before any restart. Steps are counted from there, so that their times round alike.
    booleans
        The fields that are boolean at first and after a step. A restart's state does not show it.
    """

    _: KW_ONLY
    dt: float
    origin: float | None = None
    booleans: tuple[str, ...] = ()

    function_name = "step"

    def __post_init__(self) -> None:
        if not callable(self.rhs):
            raise DorkTypeError(f"step is a {type(self.rhs).__name__}; it must be a function")
        for name in ("linear", "mass"):
            if getattr(self, name) is not None:
                raise DorkValueError(
                    f"{name} belongs to a differential equation, and a loop has none; apply it "
                    "in step, or use Ensemble.from_member"
                )
        super().__post_init__()
        if self.dt is None:
            raise DorkTypeError("dt=None is no step; give the time that one call of step covers")
        object.__setattr__(self, "dt", self.clock.duration("dt", self.dt))
        start, end = map(self.clock.shown, self.t_span)
        check_whole(f"the time span from {start} to {end}", span_of(self.t_span), self.dt)
        if not self.saved:
            object.__setattr__(self, "booleans", self._booleans())

    def _booleans(self) -> tuple[str, ...]:
        def among(state: Operand) -> list[str]:
            parts = state if isinstance(state, Mapping) else {self.name: state}
            return [name for name, A in parts.items() if np.asarray(A).dtype == bool]

        p = OneMember.parameters(_first(self.drawn), 0)
        if found := tuple(among(state := self.initial(p))):
            assert self.rhs is not None
            form = OneMember(self.layout, self.drawn, booleans=found)
            u = form.unpacked(1.0 * self.layout.packed(state, "initial"))
            with suppress(Exception), np.errstate(all="ignore"):  # it may need numbers
                return tuple(
                    name for name in among(self.rhs(self.t_span[0], u, p)) if name in found
                )
        return ()

    @cached_property
    def form(self) -> Form:
        return OneMember(self.layout, self.drawn, "step", self.step_time, self.booleans)

    @property
    def loop_dt(self) -> float:
        return self.dt

    @cached_property
    def step_time(self) -> StepTimes:
        (start, end), origin = self.t_span, self.origin
        if origin is None or not is_whole(span_of((origin, start)), self.dt):
            origin = start
        first, last = (round((t - origin) / self.dt) for t in (start, end))
        return StepTimes(origin, self.dt, range(first, last))

    def _restarted(self, **changes: Operand) -> Self:
        return replace(self, origin=self.step_time.origin, **changes)


def _first(drawn: Parameters) -> Values:
    return drawn.seen(drawn.values(range(min(2, drawn.size))))


def _fixed(state: Operand, p: object) -> Operand:
    return state
