"""Find the rank of ``X + 0.1 L``, starting from the much smaller rank of ``X``."""

import numpy as np
from matrix_addition import matrices, truncated_svd
from output import Output

import dorkdask as dk

TOL = 1e-6


def run(output: Output) -> None:
    X, L = matrices((30, 20), 2, 5) if output.quick else matrices((500, 220), 20, 105)
    full, best, history = X.to_dense() + 0.1 * L, {}, []

    def record(Y: dk.LowRank) -> dk.LowRank:
        if Y.rank not in best:
            best[Y.rank] = truncated_svd(full, Y.rank)
        A, B = Y.to_dense(), best[Y.rank]
        history.append([Y.rank, *map(np.linalg.norm, (A - full, A - B, B - full))])
        return Y

    # The loop of discover_rank, spelled out so that each iteration can be watched.
    descent = dk.GradientDescent(lambda Y, step: record(dk.Robust()(Y, step)), 16, tol=TOL)
    rule, Y = dk.Adaptive(TOL, angle=0, increment=25, max_rank=200), record(X)
    while (Y - full).norm() > TOL:
        Y = record(dk.retract(Y, full - Y, descent, rank=rule))

    ranks, *errors = np.transpose(history)
    figure, (left, right) = output.panels(1, 2)
    names = ("local retraction", "projection-retraction", "normal closure")
    for error, name, style in zip(errors, names, ("-", "-", "k--"), strict=True):
        left.semilogy(np.maximum(error, 1e-16), style, label=name)
    left.set(title="(a) Errors", xlabel="iteration")
    left.legend()
    right.step(range(len(ranks)), ranks, where="post")
    right.set(title="(b) Rank, with 4 extra modes while it grows", xlabel="iteration")
    output.picture("rank_discovery", figure)

    found = dk.discover_rank(X, 0.1 * L, tol=TOL, increment=25, max_rank=200)
    row = [X.rank, np.linalg.matrix_rank(full), found.rank, np.linalg.norm(found.to_dense() - full)]
    output.table("rank_discovery", ["First rank", "True rank", "Rank found", "Error"], [row])
