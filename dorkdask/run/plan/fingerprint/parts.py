"""A digest of each part of a model that is plain data: its start, parameters, matrices and grid."""

import hashlib
from collections.abc import Mapping

import numpy as np

from .... import tall
from ....algebra import EVERY, floating
from ....model import Ensemble
from ....tall import Axis, Tall
from ....tall.axis import random_rows
from ..traced_model import TracedModel
from ..trial import Trial

# These are compared only if both runs have them. One may be started from the command line and
# resumed from Python, and a store may be older than the part.
_OPTIONAL = ("[arguments]", "rhs near", "the distribution of", "initial, in")
# What a fingerprint has beside its parts.
_OTHER = ("(", "the form of", "a constant in")


def parts_of(model: TracedModel, trial: Trial) -> dict[str, object]:
    """For each part of the model a hash, or a tolerance and a few projections."""
    problem = model.problem
    parts: dict[str, Tall | None] = {"rhs": trial.made_up}
    if isinstance(problem, Ensemble):
        parts["initial"] = problem.start(trial.members, problem.drawn.values(trial.members))
        parts |= {f"parameter {name}": v for name, v in problem.drawn.fingerprint().items()}
        if saved := problem.saved:
            mixed = saved.coefficients.T @ random_rows((6,), 0, problem.shape[1], 1, float)
            parts["initial, in later columns,"] = saved.of(mixed)
        # Not at the initial state itself, where the slope may be all rounding.
        for one in problem.layout.fields if len(trial.slopes) > 1 else ():
            label = f" ({one.name})" * problem.layout.named
            parts[f"rhs near the initial state{label}"] = trial.slopes[1][one.rows]
    else:
        parts["initial"] = problem.operator.entries(EVERY, trial.members)
    if (A := problem.operator) is not None and not (A.rows.chunks or A.columns.chunks):
        parts["initial, in later columns,"] = A.local_apply(
            A.columns.random(1, (6,), problem.dtype)
        )
    for name, L in zip(("linear", "linear (B)"), problem.matrices, strict=False):
        parts[name] = L.local_apply(L.columns.random(1, (6,), float))
    if (mass := problem.mass_matrix) is not None:
        parts["mass"] = mass @ random_rows((6,), 0, mass.shape[0], 1, float)
    for name, roots in (
        ("weights", problem.root_weights),
        ("weights (columns)", problem.column_root_weights),
    ):
        parts |= {} if roots is None else {name: roots}
    for name, coordinate in problem.layout.coordinates.items():
        parts[f"coordinate {name}"] = coordinate.values
    if problem.layout.named:
        parts["the list of fields"] = np.array(
            [f"{f.name} {f.shape}" for f in problem.layout.fields]
        )
    if model.processes:
        parts["noise"] = np.array([str(model.processes)])
    if problem.arguments is not None:
        parts["[arguments]"] = np.array(problem.arguments)
    laws = problem.drawn.distributions() if isinstance(problem, Ensemble) else {}
    # A quantile far out may come from an iteration, and differ between versions of SciPy.
    found = {f"the distribution of {name}": _digest(v, slack=1e-9) for name, v in laws.items()}
    return {**{name: _digest(values) for name, values in parts.items()}, **found}


def changed_parts(saved: Mapping[str, object], now: Mapping[str, object]) -> list[str]:
    """The parts of two fingerprints that differ by more than another CPU's rounding."""

    def same(a: object, b: object) -> bool:
        if isinstance(a, list) and isinstance(b, list):
            return bool(np.allclose(a[1:], b[1:], rtol=0, atol=max(a[0], b[0])))
        return a == b

    both = saved.keys() & now.keys()
    names = (name for name in {**saved, **now} if name in both or not name.startswith(_OPTIONAL))
    parts = (name for name in names if not name.startswith(_OTHER))
    return [name for name in parts if not same(saved.get(name), now.get(name))]


def _digest(values: Tall | None, slack: float = 1e-11) -> list[float] | str | None:
    """A tolerance and three random projections, or a hash of what are not real numbers."""
    if values is None:
        return None
    if values.dtype.kind not in "biufc":
        return hashlib.sha256(repr(np.asarray(values).tolist()).encode()).hexdigest()[:16]
    slack = 1e-5 if floating(values.dtype).char in "fF" else slack
    values = values.astype(floating(values.dtype)).reshape(len(values), -1)
    values = np.nan_to_num(values)
    values = tall.keep(values.real + 0.7 * values.imag)
    rows = Axis.of(values)
    projected = rows.inner(rows.random(3, (7,), float), values)
    mixed = projected @ random_rows((8,), 0, values.shape[1], 1, float)
    return np.nan_to_num([slack * rows.norm(values), *mixed[:, 0]]).tolist()
