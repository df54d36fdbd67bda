"""Measure `surrogate` and `calibrate` against exact answers, quadrature, emcee and ES-MDA.

    python benchmarks/calibration.py [surrogate linear modes coverage kpp field]

`kpp` needs emcee, and `field` needs iterative_ensemble_smoother. Times are CPU seconds of whole
calls, with compiling. Errors of means and spreads are the worst over the parameters, in posterior
standard deviations.
"""

import argparse
import time
from dataclasses import replace

import dask
import numpy as np
from scipy import optimize, special, stats
from scipy.integrate import solve_ivp

import dorkdask as dk
from dorkdask.evaluation.native import jit

X = np.linspace(0, 40, 400)
WELLS, TIMES, SIGMA = [20, 60, 100], np.linspace(1.25, 12.5, 10), 0.01
OUTPUTS = {"wells": lambda t, u, p: u[WELLS]}
LOW, WIDTH = np.array([0.2, 0.1, 0.25]), np.array([0.2, 1.0, 0.25])
NAMES = ("a", "b", "rate")
GROWTH = dk.RandomField({"x": X}, length=2, mean=0.4, std=0.08, terms=30)


def rhs(t, u, p):
    v = np.concatenate([u[1:2], u, u[-2:-1]])
    return (v[2:] - 2 * u + v[:-2]) / X[1] ** 2 + p["rate"] * u * (1 - u)


def initial(p):
    return p["a"] * np.exp(-p["b"] * X**2)


def kpp(size=4000, **parameters):
    prior = dict(zip(NAMES, map(stats.uniform, LOW, WIDTH), strict=True)) | parameters
    return dk.Ensemble.from_member(rhs, initial, (0, 12.5), parameters=prior, size=size)


def by_scipy(p, rtol=1e-4):
    """LSODA with a banded Jacobian matrix is SciPy's fastest for this model."""
    options = {"rtol": rtol, "atol": rtol / 100, "lband": 1, "uband": 1}
    return solve_ivp(rhs, (0, 12.5), initial(p), "LSODA", TIMES, args=(p,), **options).y[WELLS].T


def in_full(tol=1e-5, **tables):
    """The readings of many members, none of which sees a reduced model."""
    ds = dk.monte_carlo(
        kpp(len(tables["a"]), **tables), tol=tol, outputs=OUTPUTS, output_times=TIMES
    )
    return ds.wells.transpose("member", ...).values


def timed(function, *arguments, **keywords):
    start = time.process_time()
    return function(*arguments, **keywords), time.process_time() - start


def errors(samples, points, weights):
    """Of the means and of the spreads."""
    mean = weights @ points
    spread = np.sqrt(weights @ (points - mean) ** 2)
    return abs((samples.mean(0) - mean) / spread).max(), abs(samples.std(0) / spread - 1).max()


def table(*columns):
    print(f"\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")


def surrogate():
    s, building = timed(dk.surrogate, kpp(), outputs=OUTPUTS, output_times=TIMES)
    many = replace(kpp(10_000), seed=1).drawn.given(range(10_000))
    one = {name: float(A[0]) for name, A in many.items()}
    batch = np.median([timed(s, **many)[1] for _ in range(5)]) / 10_000
    single = timed(lambda: [s(**one) for _ in range(300)])[1] / 300
    scipy = timed(lambda: [by_scipy(one) for _ in range(10)])[1] / 10
    found, truth = s(**many)["wells"], in_full(1e-6, **many)
    each = np.sqrt(np.mean((found - truth) ** 2, axis=(1, 2)) / np.mean(truth**2))
    print(f"\n{s}, built in {building:.2f} s")
    print(f"{batch * 1e6:.1f} µs a member in batches, {single * 1e3:.2f} ms for one")
    print(f"solve_ivp takes {scipy * 1e3:.1f} ms")
    print(f"Error of 10,000 others: {np.sqrt(np.mean(each**2)):.1e}, at worst {each.max():.1e}")
    s, worst = dk.surrogate(kpp(), outputs=OUTPUTS, output_times=TIMES, tol=1e-6), 0

    def exact(x):
        return by_scipy(dict(zip(NAMES, x, strict=True)), 1e-12).ravel()

    for x in LOW + WIDTH * np.random.default_rng(0).random((10, 3)):
        expected = optimize.approx_fprime(x, exact, 1e-6)
        found = s.jacobian(**dict(zip(NAMES, x, strict=True)))["wells"]
        gaps = np.column_stack([found[name].ravel() for name in NAMES]) - expected
        worst = max(worst, *np.linalg.norm(gaps, axis=0) / np.linalg.norm(expected, axis=0))
    print(f"Derivatives at tol=1e-6 differ from SciPy's by {worst:.1e}, at the worst of 10 points")


def ramp(slope, width, size=4000, **parameters):
    """Its state at the time 1 is ``slope(p)``."""
    return dk.Ensemble.from_member(
        lambda t, u, p: 0 * u + slope(p), np.zeros(width), (0, 1), parameters=parameters, size=size
    )


def fitted(ensemble, read, sigma):
    state = {"u": lambda t, u, p: u}
    return timed(dk.calibrate, ensemble, state, {"u": [read]}, sigma, output_times=[1])


def linear():
    table("Parameters", "Readings", "sigma", "Mean", "Spread", "Log evidence", "Worth", "Seconds")
    for width, count, sigma in [
        (1, 5, 0.1),
        (3, 30, 1e-3),
        (10, 30, 0.1),
        (30, 30, 0.1),
        (200, 20, 0.1),
    ]:
        random = np.random.default_rng(width)
        G = random.standard_normal((count, width)) / width**0.5
        read = G @ random.standard_normal(width) + sigma * random.standard_normal(count)
        prior = stats.multivariate_normal(np.zeros(width))
        found, seconds = fitted(ramp(lambda p, G=G: G @ p["k"], count, k=prior), read, sigma)
        covariance = np.linalg.inv(np.eye(width) + G.T @ G / sigma**2)
        mean, spread = covariance @ G.T @ read / sigma**2, np.sqrt(np.diag(covariance))
        exact = stats.multivariate_normal(cov=G @ G.T + sigma**2 * np.eye(count)).logpdf(read)
        off = errors(
            found.samples.k.values, np.array([mean - spread, mean + spread]), np.ones(2) / 2
        )
        print(
            f"| {width} | {count} | {sigma} | {off[0]:.3f} | {off[1]:.3f} | "
            f"{found.log_evidence - exact:+.2f} | {found.effective_size:.0f} | {seconds:.1f} |"
        )


def modes():
    table("Seed", "sigma", "Weight of the positive mode", "Exact", "Error of the log evidence")
    prior, grid = stats.norm(0.5, 1), np.linspace(-2, 2, 400_001)
    for seed, sigma in enumerate([0.1, 0.01, 0.001]):
        ensemble = ramp(
            lambda p: np.array([p["k"] ** 2, p["k"] * p["c"]]), 2, k=prior, c=stats.norm()
        )
        found, _ = fitted(replace(ensemble, seed=seed), [1, 0.5], sigma)
        logs = prior.logpdf(grid) + stats.norm(grid**2, sigma).logpdf(1)
        logs += stats.norm(0, np.hypot(grid, sigma)).logpdf(0.5)
        exact = special.logsumexp(logs) + np.log(grid[1] - grid[0])
        print(
            f"| {seed} | {sigma} | {float((found.samples.k > 0).mean()):.3f} | "
            f"{special.softmax(logs)[grid > 0].sum():.3f} | {found.log_evidence - exact:+.2f} |"
        )


def coverage():
    """Logistic growth, whose readings come from its formula."""
    prior = {"r": stats.lognorm(0.4), "K": stats.uniform(1, 2), "start": stats.beta(2, 12)}
    times, random, held = np.arange(1.0, 7), np.random.default_rng(0), dict.fromkeys(prior, 0)
    growth = dk.Ensemble.from_member(
        lambda t, u, p: p["r"] * u * (1 - u / p["K"]), lambda p: p["start"] * np.ones(1), (0, 6),
        parameters=prior, size=1000,
    )  # fmt: skip
    start, outputs = time.process_time(), {"u": lambda t, u, p: u[0]}
    for seed in range(100):
        p = {name: law.rvs(random_state=random) for name, law in prior.items()}
        read = p["K"] / (1 + (p["K"] / p["start"] - 1) * np.exp(-p["r"] * times))
        read += 0.05 * random.standard_normal(6)
        found = dk.calibrate(
            replace(growth, seed=seed), outputs, {"u": read}, 0.05, output_times=times
        )
        for name in prior:
            low, high = np.quantile(found.samples[name], [0.05, 0.95])
            held[name] += int(low < p[name] < high)
    print(f"\nOf 100 truths, 90% intervals hold {held}, in {time.process_time() - start:.0f} s")


def log_likelihood(readings, read):
    return stats.norm(read, SIGMA).logpdf(readings).sum(axis=(-2, -1))


def three_parameters():
    import emcee

    random = np.random.default_rng(0)
    read = by_scipy({"a": 0.31, "b": 0.6, "rate": 0.37}, 1e-9) + SIGMA * random.standard_normal(
        (10, 3)
    )
    found, seconds = timed(dk.calibrate, kpp(), OUTPUTS, {"wells": read}, SIGMA, output_times=TIMES)
    samples = np.column_stack([found.samples[name] for name in NAMES])
    print(f"\n{found}\nin {seconds:.2f} s")
    # Gauss quadrature over all of a and b, and over the rates that have any weight.
    center, reach = samples[:, 2].mean(), 6 * samples[:, 2].std()
    box = [(LOW[0], WIDTH[0], 48), (LOW[1], WIDTH[1], 32), (center - reach, 2 * reach, 32)]
    rules = [(low, width, *special.roots_sh_legendre(count)) for low, width, count in box]
    points = np.stack(
        np.meshgrid(*(low + width * x for low, width, x, _ in rules), indexing="ij"), -1
    )
    points = points.reshape(-1, 3)
    sizes = np.einsum("i,j,k", *(width * w for _, width, _, w in rules)).ravel() / WIDTH.prod()
    logs = log_likelihood(in_full(**dict(zip(NAMES, points.T, strict=True))), read) + np.log(sizes)
    off, evidence = errors(samples, points, special.softmax(logs)), special.logsumexp(logs)
    print(f"Against quadrature: mean {off[0]:.3f}, spread {off[1]:.3f}, ", end="")
    print(f"log evidence {found.log_evidence - evidence:+.3f}")

    def log_density(model, x):
        inside, logs = ((LOW < x) & (x < LOW + WIDTH)).all(axis=1), np.full(len(x), -np.inf)
        logs[inside] = log_likelihood(model(x[inside]), read) if inside.any() else 0
        return logs

    def chain(model, steps):
        sampler = emcee.EnsembleSampler(32, 3, lambda x: log_density(model, x), vectorize=True)
        sampler.random_state = np.random.RandomState(0).get_state()
        sampler.run_mcmc(samples[:32], steps)
        return sampler

    # A short chain gives the time of a step, and a long one on the surrogate the steps it needs.
    fast = chain(lambda x: found.surrogate(**dict(zip(NAMES, x.T, strict=True)))["wells"], 5000)
    slow = timed(chain, lambda x: [by_scipy(dict(zip(NAMES, p, strict=True))) for p in x], 10)[1]
    tau = fast.get_autocorr_time().max()
    rival = slow / 11 * tau * found.effective_size / 32
    print(f"emcee with solve_ivp: {slow / 11:.2f} s a step of 32 walkers, {tau:.0f} steps a sample")
    print(f"That is {rival:.0f} s without a burn-in, and {rival / seconds:.0f} times as long")


def numbers(z):
    a, b = (LOW[:2] + WIDTH[:2] * special.ndtr(z[:, :2])).T
    return {"a": a, "b": b, "rate": z[:, 2:]}


def tables(z):
    return numbers(z) | {"rate": GROWTH(z[:, 2:])}


def long_chains(samples, read, random, chains=500, steps=4000):
    """Plain Metropolis on a finer surrogate. The samples only shape its proposal."""
    s = dk.surrogate(kpp(rate=GROWTH), outputs=OUTPUTS, output_times=TIMES, tol=1e-5)
    mean, root = samples.mean(axis=0), np.linalg.cholesky(np.cov(samples.T))

    def log_ratio(w):
        z = mean + w @ root.T
        return log_likelihood(s(**numbers(z))["wells"], read) + (w**2 - z**2).sum(axis=1) / 2

    w, kept = random.standard_normal((chains, len(mean))), []
    logs = log_ratio(w)
    for step in range(steps):
        reach = random.uniform(0.1, 0.8)
        new = (1 - reach**2) ** 0.5 * w + reach * random.standard_normal(w.shape)
        taken = (own := log_ratio(new)) - logs > -random.exponential(size=chains)
        w[taken], logs[taken] = new[taken], own[taken]
        kept += [mean + w @ root.T] if step > steps / 4 and step % 30 == 0 else []
    return np.concatenate(kept)


def field():
    from iterative_ensemble_smoother import ESMDA

    random = np.random.default_rng(0)
    truth = {name: A[0] for name, A in tables(random.standard_normal((1, 32))).items()}
    read = by_scipy(truth, 1e-9) + SIGMA * random.standard_normal((10, 3))
    found, seconds = timed(
        dk.calibrate, kpp(rate=GROWTH), OUTPUTS, {"wells": read}, SIGMA, output_times=TIMES
    )
    uniform = (np.column_stack([found.samples.a, found.samples.b]) - LOW[:2]) / WIDTH[:2]
    samples = np.hstack([special.ndtri(uniform), found.samples.rate])
    z = long_chains(samples, read, random)
    weights = np.full(len(z), 1 / len(z))
    print(f"\n{found}")

    def shown(z):
        own = tables(z)
        return np.column_stack([own["a"], own["b"], own["rate"][:, ::10]])

    def smoothed(members, rounds):
        smoother = ESMDA(np.full(30, SIGMA**2), read.ravel(), alpha=rounds, seed=0)
        Z = random.standard_normal((32, members))
        for _ in range(rounds):
            smoother.prepare_assimilation(Y=in_full(1e-4, **tables(Z.T)).reshape(members, -1).T)
            Z = smoother.assimilate_batch(X=Z)
        return Z.T

    each = timed(lambda: [by_scipy(truth) for _ in range(10)])[1] / 10
    table("Method", "Mean", "Spread", "Seconds", "With solve_ivp")
    off = errors(shown(samples), shown(z), weights)
    print(f"| calibrate, 4000 | {off[0]:.2f} | {off[1]:.2f} | {seconds:.1f} | |")
    for members, rounds in [(200, 4), (4000, 4), (4000, 16)]:
        Z, seconds = timed(smoothed, members, rounds)
        off = errors(shown(Z), shown(z), weights)
        print(
            f"| ES-MDA on monte_carlo, {members} x {rounds} | {off[0]:.2f} | {off[1]:.2f} | "
            f"{seconds:.1f} | {members * rounds * each:.0f} |"
        )


CASES = {
    "surrogate": surrogate,
    "linear": linear,
    "modes": modes,
    "coverage": coverage,
    "kpp": three_parameters,
    "field": field,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="case", help=", ".join(CASES))
    with dask.config.set(num_workers=1):
        for case in parser.parse_args().cases or CASES:
            jit.forget()
            CASES[case]()
