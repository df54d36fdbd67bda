import math
import queue
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import dorkdask as dk
from dorkdask.tall import Axis, Group


class Link:
    """Queues between threads. Each message carries the length of the chain that led to it."""

    def __init__(self, queues, index):
        self.queues, self.index, self.depth = queues, index, 0

    def send(self, to, message):
        self.queues[self.index][to].put((self.depth + 1, message))

    def receive(self, sender):
        depth, message = self.queues[sender][self.index].get(timeout=20)
        self.depth = max(self.depth, depth)
        return message


def on_each(size, function):
    queues = [[queue.SimpleQueue() for _ in range(size)] for _ in range(size)]
    links = [Link(queues, i) for i in range(size)]
    with ThreadPoolExecutor(size) as pool:
        results = list(pool.map(lambda i: function(Group(i, size, links[i])), range(size)))
    return results, max(link.depth for link in links)


@pytest.mark.parametrize("size", [2, 3, 7, 16, 21])
def test_a_sum_reaches_everyone_in_logarithmically_many_rounds(size):
    results, rounds = on_each(size, lambda group: group.sum([group.index]))
    assert results == [list(range(size))] * size
    assert rounds <= 2 * math.log2(size)


@pytest.mark.parametrize("edges", [[0, 50, 60], [0, 2, 3, 40, 41, 60], [0, 4000, 4003, 9000]])
def test_qr_across_uneven_shares_is_the_qr_of_the_whole(edges):
    random = np.random.default_rng(0)
    A = random.standard_normal((edges[-1], 6)) + 1j * random.standard_normal((edges[-1], 6))

    def factor(group):
        start, stop = edges[group.index : group.index + 2]
        axis = Axis(stop - start, None, group, start, len(A) - stop + start)
        return *axis.qr(A[start:stop]), axis.random(2, (5,), float)

    Qs, Rs, draws = zip(*on_each(len(edges) - 1, factor)[0], strict=True)
    Q, R = np.linalg.qr(A)
    sign = np.sign(R.diagonal().real)
    np.testing.assert_allclose(np.vstack(Qs), Q * sign, atol=1e-13)
    assert all(np.array_equal(Rs[0], other) for other in Rs)
    np.testing.assert_allclose(Rs[0], R * sign[:, None], atol=1e-11)
    assert np.array_equal(np.vstack(draws), Axis(len(A)).random(2, (5,), float))


def test_workers_that_take_different_branches_are_told():
    def diverge(group):
        group.passes += group.index
        return group.gather(1, max)

    with pytest.raises(dk.DorkError, match="out of step"):
        on_each(2, diverge)
