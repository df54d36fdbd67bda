"""Each supported function, traced, against NumPy or SciPy itself."""

import math

import numpy as np
import pytest
import scipy.fft
import scipy.fftpack
import scipy.integrate
import scipy.interpolate
import scipy.linalg
import scipy.signal
import scipy.sparse as sp
import scipy.sparse.linalg
import scipy.special
import scipy.stats

from dorkdask.graph.tracing.rules import RULES
from tests.model.graphs import assert_traced

random = np.random.default_rng(0)
x = np.linspace(0, 1, 6) ** 1.3
A = random.standard_normal((6, 6)) + 4 * np.eye(6)
NAMES = {
    "np": np,
    "scipy": scipy,
    "sp": sp,
    "math": math,
    "x": x,
    "A": A,
    "S": sp.csr_array(A * (abs(A) > 0.7)),
    "old": sp.csr_matrix(A * (abs(A) > 0.9)),
    "lu": scipy.sparse.linalg.splu(sp.csc_array(A)),
    "solve": scipy.sparse.linalg.factorized(sp.csc_array(A)),
    "operator": scipy.sparse.linalg.aslinearoperator(A),
    "spline": scipy.interpolate.CubicSpline(x, np.sin(3 * x)),
    "table": scipy.interpolate.interp1d([-2, 0, 2], [1, 3, 2]),
    "law": scipy.stats.norm(0.1, 2),
    "cubic": np.poly1d([1, 2, 0, 3]),
    "series": np.polynomial.Chebyshev([1, 2, 3]),
    "each": np.vectorize(lambda s: s if s > 0 else s * s),
    "long": random.standard_normal(150),
}

# U has the shape (4, 6), u and w are two of its rows, and z is complex.
EXPRESSIONS = """
U[1:, ::-2]; U[[0, 2], [1, 1]]; U[..., None, 2]; U[:, x > 0.3]; U[np.ix_([0, 3], [1, 2])]
U.flat[3:9]; U.T; U.mT; U.reshape(3, -1, order="F"); U.flatten("F"); U.swapaxes(0, 1)
U[None].squeeze(); U.tolist(); U.transpose(1, 0); U.repeat(2, 0); U.take([1, 1], 1); U.diagonal(1)
U.trace(); U.compress([1, 0, 1], 0); U.clip(-0.2, 0.4); U.clip(min=0); U.round(1)
U.astype(np.float64); (3 * U).astype(int); u.dot(w); u[0].item(); U.astype(complex).real
(U > 0).astype(float); U.cumsum(1); U.cumprod(0); U.prod(1); U.max(0); U.min()
U.mean(1, keepdims=True); U.std(); U.var(0, ddof=1); (U > 0.8).any(1); (U > -0.8).all(0)
U.sum((0, 1)); np.roll(U, (1, -2), (0, 1)); np.flip(U); np.fliplr(U); np.flipud(U); np.rot90(U)
np.moveaxis(U, 0, 1); np.rollaxis(U, 1); np.expand_dims(u, 0); np.tile(u, (2, 2)); np.resize(u, 9)
np.delete(U, 1, 0); np.split(u, 2); np.array_split(u, 4)[1]; np.hsplit(U, 2); np.vsplit(U, 2)
np.dsplit(U[None], 3); np.atleast_1d(u[0]); np.atleast_2d(u); np.atleast_3d(u)
np.broadcast_to(u, (2, 6)); np.broadcast_arrays(u, U); np.concatenate([u, [1.0], x])
np.concatenate((U, U), axis=None); np.stack([u, x], 1); np.hstack([0, u, a]); np.vstack([U, x])
np.dstack([u, w]); np.column_stack([u, w]); np.block([[U, U], [u, x]]); np.append(u, a)
np.insert(u, [0, 3], a); np.r_[a, u, 0:3]; np.c_[u, w]; np.array([[a, 1], [u[0], t]])
np.asarray(u, dtype=float); np.diag(u, 1); np.diag(U); np.diagflat(u); np.tril(U); np.triu(U, 1)
np.extract(x > 0.2, u); np.meshgrid(u, x); np.take_along_axis(U, np.array([[1], [0], [5], [2]]), 1)
np.lib.stride_tricks.sliding_window_view(u, 3); np.pad(U, 1)
np.pad(u, (1, 2), constant_values=(a, 2)); np.pad(U, 2, "wrap"); np.pad(U, 1, "reflect")
np.pad(u, 2, "symmetric", reflect_type="odd"); np.pad(U, 1, "mean")
np.pad(U, (1, 2), "linear_ramp", end_values=(1, 3)); np.pad(U, 1, "maximum")
np.pad(U, ((1, 0), (0, 2)), mode="edge"); np.full(3, a); np.full_like(x, a); np.ones_like(u)
np.sum(U, where=x > 0.2); np.sum([u, w], axis=0); np.mean(U, 0, where=U > -2); np.average(U, 1, x)
np.average(x, weights=u**2); np.diff(U, 2, 0); np.diff(u, prepend=0, append=a); np.ediff1d(u, a, 0)
np.trapezoid(U, x); np.trapezoid(x, u); np.gradient(U); np.gradient(U, x, axis=1, edge_order=2)
np.gradient(u, a); np.gradient(U, 0.1, 0.2); np.bincount([0, 2, 2, 1, 0, 4], u)
np.add.reduceat(u, [0, 2, 5]); np.maximum.reduceat(U, [0, 4], axis=1); np.add.reduce(U)
np.maximum.reduce([u, w, x]); np.add.accumulate(U); np.minimum.accumulate(u)
np.subtract.outer(u, w); np.nansum(np.where(U > 0, U, np.nan), 1)
np.nanmean(np.where(U > -0.5, U, np.nan)); np.nanmax(U); np.nanmin(U, 0); np.nancumsum(u)
np.nanprod(u); np.nancumprod(u); np.ptp(U, axis=1); np.count_nonzero(U > 0); np.max([u, w], axis=0)
np.convolve(u, [1, 2, 3]); np.convolve(u, [1, 2], "same"); np.convolve([1, 2, 4], u, "valid")
np.convolve(u, w); np.convolve(u, long, "same"); np.convolve(u, long[:50])
np.convolve(np.tile(u, 30), np.tile(w, 25), "valid"); np.correlate(u, [1, 2, 3])
np.correlate(z[:3], z, "full"); np.correlate(u, x[:4], "same"); np.correlate(x[:4], u, "same")
A @ u; U @ A; u @ w; U @ U.T; np.dot(a, u); np.inner(U, x); np.vdot(z, z[::-1]); np.outer(u, w)
np.kron(u, [1, 2]); np.vecdot(U, x); np.tensordot(U, A, 1); np.tensordot(U, U)
np.cross(u[:3], w[:3]); np.linalg.multi_dot([U, A, w]); A[:2, :4] @ np.stack([U, U])
np.stack([U, U]) @ np.stack([A, A.T]); a * A @ u; u @ (A / a - t * A.T + A); -(a * A) @ u
np.einsum("ij,j", U, x); np.einsum("ij,kj->ik", U, U); np.einsum("ii", U[:, :4])
np.einsum("...j,jk,k", U, A, w); np.einsum("i,j,ij->i", u, w, A); np.einsum(U, [0, 1], x, [1], [0])
np.einsum(A, [0, 1], u, [1]); S @ u; u @ S; S.dot(U.T); old * u; old.T @ u; a * S @ u; S * a @ u
old * a * u; (a * S - t * S.T + S) @ u; (S + S / a) @ u; (-a * old).dot(u); u @ (a * S)
(a * S).T @ u; S @ (a * S) @ u; sp.diags(w) @ u; S.T @ sp.diags(w) @ S @ u
sp.diags([w[1:], -2 * w, x[1:]], [-1, 0, 1]) @ u
sp.diags_array([a, 1], offsets=[0, 2], shape=(4, 6)) @ u; np.linalg.solve(A, u)
np.linalg.solve(U[:3, :3], w[3:]); np.linalg.solve([[0, a], [2, u[0]]], [1, 2])
np.linalg.inv(U[:2, :2]); np.linalg.det(U.reshape(6, 2, 2)); np.linalg.matrix_power(U[:, :4], 3)
np.linalg.lstsq(A[:, :3], u)[0]; np.linalg.lstsq(A[:, :3], u)[1]
np.linalg.tensorsolve(A.reshape(6, 2, 3), u); np.linalg.norm(U); np.linalg.norm(z)
np.linalg.norm(U, 1, 0); np.linalg.norm(u, np.inf); np.linalg.vector_norm(U, ord=3)
np.linalg.matrix_norm(U); np.linalg.trace(U); np.linalg.diagonal(U)
np.linalg.eigvalsh(np.ones((2, 2))) * a; np.polyval([1, a, 3], u); np.polyval(w, x); np.polyder(u)
np.polyint(u, 2); np.polyadd(u, [1, a]); np.polysub([1], u); np.polymul(u, w); np.polyfit(x, u, 2)
np.vander(u, 3); np.polynomial.polynomial.polyval(u, [1, 2, 3])
np.polynomial.chebyshev.chebval(u, [1, 2, 3]); np.interp(u, x, x**2); np.interp([0.1, 0.5, 2], x, u)
np.interp(w, x, u); np.interp(x - u, a * x, w); np.interp(t, x, u)
np.interp(u, x, x**2, left=3, period=None); np.linspace(a, 2, 4); np.logspace(0, a, 3)
np.geomspace(a, 9, 3); np.unwrap(9 * u); np.where(u > 0, u, w); np.where(x > 0.3, u, 0)
np.where(u > 0, w + u, w); np.select([u > 0.5, u > 0], [w, x], a); np.choose(p["kind"], [u, w, x])
np.piecewise(u, [u < 0, u > 0.5], [np.sin, 2, lambda s: s**2]); np.clip(u, -a / 2, x)
np.heaviside(u, 0.5); np.sign(u); np.sinc(u); np.nan_to_num(np.where(u > 0, u, np.nan))
np.isclose(u, w, atol=0.5); np.digitize(u, x); np.searchsorted(x, u); np.isin(p["kind"], [0, 2])
x[np.searchsorted(x, u)]; np.take(x, p["kind"]); x[p["kind"]] * u; divmod(u, 0.3); np.modf(3 * u)
np.frexp(u); u // 0.3; u % 0.3; 2**u; (u > 0) & ~(w > 0) | (x > 0.9); (u > 0) * 2 - 1
(u > 0) + (w > 0); (u > 0).sum(); np.exp([a, u[0]]); np.arctan2(u, w); np.hypot(u, a)
u ** p["kind"]; p["kind"] // 2; p["kind"] / 2; abs(u) ** a; u / p["a"]; u / (1 + p["kind"])
np.float_power(a, u); np.float64(a); np.square(u); u[u > 0].sum(); np.sum(u[w > 0] ** 2)
U[U > -0.5].mean(); x[u > 0].sum(); np.apply_along_axis(np.diff, 0, U)
np.apply_over_axes(np.sum, U, 0); z.real; z.imag; z.conj(); abs(z); np.angle(z); np.exp(z); z**2
z / (2 + z[0]); z.view(float); u.copy().view(complex); A @ z; S @ z; np.fft.fft(u)
np.fft.ifft(z, 8); np.fft.rfft(U, axis=0); np.fft.irfft(z); np.fft.fft2(U, norm="ortho")
np.fft.irfft2(np.fft.rfft2(U)); np.fft.fftn(U, (3, 8), (0, 1)); np.fft.hfft(z); np.fft.ihfft(u)
np.fft.fftshift(U); np.fft.ifftshift(u); np.fft.fft([u, w]); scipy.fft.fft(z); scipy.fft.rfftn(U)
scipy.fft.irfft(z, 11); scipy.fft.dct(u, 1); scipy.fft.idstn(U, norm="ortho"); scipy.fft.fftshift(u)
scipy.fftpack.fft(u); scipy.fftpack.diff(u, period=2); scipy.fftpack.dct(U, axis=0)
scipy.signal.hilbert(u); scipy.signal.lfilter([1], [1, -0.5], u); scipy.special.erf(u)
scipy.special.jv(1, u); scipy.special.xlogy(u, a); scipy.special.airy(u)
scipy.special.softmax(U, 1); scipy.special.logsumexp(u); scipy.signal.convolve(U, A[:2, :3], "same")
scipy.signal.fftconvolve(u, long, mode="same"); scipy.signal.convolve(A[:2, :2], U, "valid")
scipy.signal.convolve2d(U, A[:3, :3], "same", boundary="wrap")
scipy.signal.fftconvolve(np.tile(U, (4, 2)), long.reshape(15, 10), "same")
scipy.integrate.trapezoid(u, x); scipy.integrate.cumulative_trapezoid(U, x, initial=0)
scipy.integrate.simpson(u, x=x); scipy.linalg.solve(A, u)
scipy.linalg.solve_banded((1, 1), A[:3], u); scipy.linalg.lu_solve(scipy.linalg.lu_factor(A), u)
scipy.sparse.linalg.spsolve(S, u); lu.solve(u); solve(u); operator @ u; operator.matvec(u)
spline(u); spline(u, 1); table(u); table(t) * u; law.pdf(u); scipy.stats.norm.cdf(u, loc=a)
cubic(u); series(u); each(u); math.exp(a) * math.sin(t); math.erf(a); math.log(a, 2); math.pow(a, 2)
max(u[0], 0); min(u); float(u[0]); sum(u); abs(a - 1); [2 * s for s in u]
np.fromiter((s * s for s in u), float); len(u) * u
"""
NEWER = {
    "cumulative_sum": "np.cumulative_sum(U, axis=1, include_initial=True); np.cumulative_prod(u)",
    "matvec": "np.matvec(A, U); np.vecmat(z, A)",
    "unstack": "np.unstack(U, axis=1); np.astype(u, complex)",
}
LINES = [*EXPRESSIONS.strip().splitlines(), *(v for k, v in NEWER.items() if hasattr(np, k))]


def as_model(expression):
    """A model whose derivative holds a mixture of all the entries of the expression."""
    source = f"""def rhs(t, U, p):
        u, w, a, z = U[0], U[1], p["a"], U[2] + 1j * U[3]
        value = np.ravel({expression})
        return mixed(value)"""

    def mixed(value):
        return (np.cos(np.outer(np.arange(24), 1 + np.arange(value.size))) @ value).reshape(4, 6)

    names = {**NAMES, "mixed": mixed}
    exec(source, names)
    return names["rhs"]


@pytest.mark.parametrize("expression", [one for line in LINES for one in line.split("; ")])
def test_the_graph_gives_numpys_value(expression):
    assert_traced(as_model(expression), (4, 6))


NEITHER_LINEAR_NOR_ENTRYWISE = """
argmax argmin argpartition argsort argwhere nanargmax nanargmin lexsort partition sort sort_complex
median nanmedian percentile nanpercentile quantile nanquantile nanstd nanvar corrcoef cov
histogram histogram2d histogram_bin_edges histogramdd intersect1d setdiff1d setxor1d union1d unique
unique_all unique_counts unique_inverse unique_values trim_zeros real_if_close poly polydiv roots
array_equal array_equiv cholesky cond eig eigh eigvals eigvalsh matrix_rank pinv qr slogdet svd
svdvals tensorinv
"""
NOT_OF_NUMBERS = """
array2string array_repr array_str busday_count busday_offset is_busday datetime_as_string can_cast
common_type min_scalar_type einsum_path ix_ may_share_memory shares_memory packbits unpackbits
ravel_multi_index unravel_index save savetxt savez savez_compressed
"""
DEPRECATED = "in1d"


def test_every_other_function_of_numpy_has_a_rule():
    left_out = set((NEITHER_LINEAR_NOR_ENTRYWISE + NOT_OF_NUMBERS + DEPRECATED).split())
    functions = {
        name: value
        for module in (np, np.linalg, np.fft)
        for name, value in vars(module).items()
        if isinstance(value, type(np.sum)) and value not in RULES
    }
    assert functions.keys() - left_out == set()
