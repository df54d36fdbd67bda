"""Any number of repeated steps runs on the same memory, and other memory is refused."""

import numpy as np
import pytest
import scipy.stats

import dorkdask as dk
from dorkdask.evaluation.native import jit
from dorkdask.evaluation.native.batch import Batch
from dorkdask.evaluation.native.machine import Tile
from dorkdask.integrators.members import fixed_steps

pytestmark = pytest.mark.skipif(bool(jit.obstacle()), reason="there is no native code")


@pytest.mark.parametrize("inputs", range(1, 5))
def test_odd_and_even_counts_whatever_the_inputs(inputs, monkeypatch):
    monkeypatch.setattr(fixed_steps, "_SAVED", 1e9)
    monkeypatch.setattr(fixed_steps, "INSTRUCTIONS", 1e9)
    parameters = {name: scipy.stats.uniform(0.1, 0.1) for name in "abcd"[:inputs]}

    def step(t, u, p):
        for name in parameters:
            u = np.sin(u + p[name])
        return u

    model = dk.Ensemble.from_step(step, np.ones(3), (0, 80), dt=1, parameters=parameters, size=20)
    ds = dk.monte_carlo(model, save_at=[7, 9, 80])
    found, u = ds.dork.field().transpose("time", "member", ...), np.ones((20, 3))
    for t in range(1, 81):
        u = step(t, u, {name: ds[name].values[:, None] for name in parameters})
        if t in (7, 9, 80):
            np.testing.assert_allclose(found.sel(time=t), u, rtol=1e-12)


def test_memory_of_another_layout_is_refused():
    def copying(rows):
        tile = Tile()
        buffers = [(tile.allocate(rows), rows)]
        return Batch(tile, buffers, [], buffers)

    small, large = copying(1), copying(9)
    tiles = small.machine.tiles(1)
    for call in (lambda: large([np.ones((9, 1))], 1, tiles), lambda: large.machine.run(tiles)):
        with pytest.raises(IndexError, match="got memory of"):
            call()
