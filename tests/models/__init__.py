"""Ensemble models in the idioms that people use with `solve_ivp`, each written for one member.

``model(members, n)`` gives the arguments of `Ensemble.from_member` on a grid of `n` points a side.
``model.method`` is a `solve_ivp` method that suits it, and ``model.coarse`` an `n` for quick tests.
Low rank should pay on `PAYING`. On `HARD` it need not, but the answer must be right. `OWN` come
from other fields and use other idioms. `FRONTS` leave little to compress.
"""

from .case import parameters_of, truth
from .fronts import FRONTS
from .hard import HARD
from .own import OWN
from .paying import PAYING

__all__ = ["FRONTS", "HARD", "OWN", "PAYING", "parameters_of", "truth"]
