"""Rows that are shared out in any way give what whole rows do."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import dorkdask as dk
from dorkdask.evaluation import Slabs
from dorkdask.integrators import SlabDynamics, Timing
from dorkdask.integrators.schemes.rosenbrock import Rosenbrock
from dorkdask.run.plan.traced_model import TracedModel
from dorkdask.tall import Slab
from dorkdask.tall.rows import bias
from tests.models.paying import finite_element_heat
from tests.tall.test_group import on_each


@pytest.mark.parametrize("workers", [2, 5])
def test_scattered_rows(workers):
    random = np.random.default_rng(workers)
    owners, A = random.integers(workers, size=200), random.standard_normal((200, 4))

    def work(group):
        slab = Slab(owners, group)
        own = slab.own(A)
        back = slab.from_columns(slab.to_columns(own))
        return slab.pivots(own), slab.whole(back), slab.take(own, np.array([7, 199, 7]))

    order = np.argsort(scipy.linalg.lu(A * bias(np.arange(200))[:, None], p_indices=True)[0])
    for pivots, whole, taken in on_each(workers, work)[0]:
        assert pivots.tolist() == order[:4].tolist()
        assert np.array_equal(whole, A)
        assert np.array_equal(taken, A[[7, 199, 7]])


@pytest.mark.parametrize("shape", [(200, 200), (130, 200), (3, 200), (200, 3)])
@pytest.mark.parametrize("dense", [False, True])
def test_a_product_with_any_pattern(shape, dense):
    M = scipy.sparse.random_array(shape, density=0.1, format="csr", rng=0)
    M, B = M.toarray() if dense else M, np.random.default_rng(0).random((shape[1], 2))
    layout = dk.problems.fisher_kpp(200, 2).layout

    def work(group):
        slabs = Slabs(layout, group, [])
        target, source = map(slabs.rows, shape)
        own = source.own(B)
        products = slabs.times(M, own), slabs.mapped(M.__matmul__, shape, own)
        return [target.whole(product) for product in products]

    for products in on_each(3, work)[0]:
        np.testing.assert_allclose(products, [M @ B] * 2, rtol=1e-13)


def test_each_members_own_implicit_solve_with_a_mass_matrix():
    model = dk.Ensemble.from_member(**finite_element_heat(2, 60))
    timing = Timing(model.t_span, Rosenbrock(), model.t_span[1] / 10)

    def step(group):
        dynamics = TracedModel(model, np.dtype(float), traced=True).dynamics
        dynamics = dynamics if group is None else SlabDynamics(dynamics, group)
        march = dynamics.march(np.arange(2), timing)
        march.advance(model.t_span[1])
        return dynamics.meter.rows.whole(march.levels[0])

    alone = step(None)
    for shared in on_each(3, step)[0]:
        assert np.linalg.norm(shared - alone) < 1e-9 * np.linalg.norm(alone)
