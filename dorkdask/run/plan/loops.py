"""The arguments of a run that a loop decides for itself."""

import math

from ... import checks
from ...errors import DorkValueError
from ...integrators import Integrator
from ...model.step_times import check_whole


def step_of_loop(
    own: float,
    integrator: Integrator | None,
    dt: float | None,
    max_dt: float | None,
    save_every: float | None,
) -> float:
    """The run's step, for a loop that has its `own`."""
    if integrator is not None:
        raise DorkValueError("a loop is its own time scheme, and takes no integrator; leave it out")
    if max_dt is not None:
        raise DorkValueError(f"a loop has steps of {own!r}, and takes no max_dt; leave it out")
    if dt is not None and not math.isclose(checks.positive("dt", dt), own, rel_tol=1e-12):
        raise DorkValueError(
            f"dt={dt!r} is not the loop's own step, {own!r}; leave it out, or give it to from_step"
        )
    if save_every is not None:
        check_whole(f"save_every={save_every!r}", checks.positive("save_every", save_every), own)
    return own
