"""Five models of tests/models, written by hand in Numba, with Dormand and Prince's scheme.

Three go in tiles of 16 members that share their steps, and two a member at a time. `run` gives the
final states, with a row for each member. Its `tol` is for one step.
"""

import numba
import numpy as np

L = 16
A = np.zeros((7, 7))
A[1, :1] = [1 / 5]
A[2, :2] = [3 / 40, 9 / 40]
A[3, :3] = [44 / 45, -56 / 15, 32 / 9]
A[4, :4] = [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729]
A[5, :5] = [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656]
A[6, :6] = [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84]
E = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
jit = numba.njit(fastmath=True, error_model="numpy")


@jit
def epidemic(y, p, out, w):
    n = len(y) // 2 // L
    h = n * L
    for i in range(n):
        a, b, c = np.uint64(max(i - 1, 0) * L), np.uint64(i * L), np.uint64(min(i + 1, n - 1) * L)
        H = np.uint64(h)
        for j in range(np.uint64(L)):
            S, I = y[b + j], y[H + b + j]
            r = p[j] * S * I
            out[b + j] = 0.1 * (y[a + j] - 2 * S + y[c + j]) - r
            out[H + b + j] = 0.1 * (y[H + a + j] - 2 * I + y[H + c + j]) + r - 0.1 * I


@jit
def lorenz96(y, p, out, w):
    n = len(y)
    a, b, c, o = y[3 * L :], y[: -3 * L], y[L : -2 * L], out[2 * L : -L]
    d = y[2 * L : -L]
    for k in range(len(o)):
        o[k] = (a[k] - b[k]) * c[k] - d[k] + 8
    for k in (0, L, n - L):
        for j in range(L):
            out[k + j] = (
                (y[(k + L) % n + j] - y[(k - 2 * L) % n + j]) * y[(k - L) % n + j] - y[k + j] + 8
            )


@jit
def dam_break(y, p, out, w):
    m = len(y) // 2
    n = m // L
    h, q = y[:m], y[m:]
    f, s, F, G = w[0, :m], w[1, :m], w[2, : m + L], w[3, : m + L]
    for k in range(m):
        v = q[k] / h[k]
        f[k] = q[k] * v + 4.9 * h[k] * h[k]
        s[k] = abs(v) + np.sqrt(9.8 * h[k])
    h1, q1, f1, s1, F1, G1 = h[L:], q[L:], f[L:], s[L:], F[L:], G[L:]
    for k in range(m - L):
        c = max(s[k], s1[k])
        F1[k] = (q1[k] + q[k] - c * (h1[k] - h[k])) / 2
        G1[k] = (f1[k] + f[k] - c * (q1[k] - q[k])) / 2
    for j in range(L):
        F[j] = q[j]
        G[j] = f[j]
        F[m + j] = q[m - L + j]
        G[m + j] = f[m - L + j]
    o1, o2 = out[:m], out[m:]
    for k in range(m):
        o1[k] = (F[k] - F1[k]) * (n - 1)
        o2[k] = (G[k] - G1[k]) * (n - 1)


@jit
def march(f, y, p, end, tol):
    n = len(y)
    K = np.zeros((7, n))
    z = np.empty(n)
    w = np.empty((4, n))
    t = 0.0
    h = end / 1000
    f(y, p, K[0], w)
    count = 0
    k0, k1, k2, k3, k4, k5, k6 = K[0], K[1], K[2], K[3], K[4], K[5], K[6]
    while t < end * (1 - 1e-14) and h > 1e-12 * end:  # a loose tolerance can make it blow up
        h = min(h, end - t)
        a = h * A
        for i in range(n):
            z[i] = y[i] + a[1, 0] * k0[i]
        f(z, p, k1, w)
        for i in range(n):
            z[i] = y[i] + a[2, 0] * k0[i] + a[2, 1] * k1[i]
        f(z, p, k2, w)
        for i in range(n):
            z[i] = y[i] + a[3, 0] * k0[i] + a[3, 1] * k1[i] + a[3, 2] * k2[i]
        f(z, p, k3, w)
        for i in range(n):
            z[i] = y[i] + a[4, 0] * k0[i] + a[4, 1] * k1[i] + a[4, 2] * k2[i] + a[4, 3] * k3[i]
        f(z, p, k4, w)
        for i in range(n):
            z[i] = (
                y[i]
                + a[5, 0] * k0[i]
                + a[5, 1] * k1[i]
                + a[5, 2] * k2[i]
                + a[5, 3] * k3[i]
                + a[5, 4] * k4[i]
            )
        f(z, p, k5, w)
        for i in range(n):
            z[i] = (
                y[i]
                + a[6, 0] * k0[i]
                + a[6, 2] * k2[i]
                + a[6, 3] * k3[i]
                + a[6, 4] * k4[i]
                + a[6, 5] * k5[i]
            )
        f(z, p, k6, w)
        e = 0.0
        s = 0.0
        for i in range(n):
            d = (
                E[0] * k0[i]
                + E[2] * k2[i]
                + E[3] * k3[i]
                + E[4] * k4[i]
                + E[5] * k5[i]
                + E[6] * k6[i]
            )
            e += d * d
            s += z[i] * z[i]
        r = h * np.sqrt(e / s) / tol + 1e-10
        count += 1
        if r <= 1:
            t += h
            for i in range(n):
                y[i] = z[i]
                k0[i] = k6[i]
        h *= min(5, max(0.2, 0.9 * r**-0.2))
    return count


@jit
def ice_line(T, p, out, w):
    n = 50
    h = 1 / n
    F = 0.0
    for i in range(n):
        s = (i + 0.5) * h
        e = (i + 1) * h
        G = p[0] * (1 - e * e) * (T[min(i + 1, n - 1)] - T[i]) * n
        out[i] = (
            340 * (1.24 - 0.72 * s * s) * ((0.68 - 0.08 * s * s) if T[i] > 0 else p[3])
            - 190
            - p[1] * T[i]
            + (G - F) * n
        ) / p[2]
        F = G


@jit
def adsorber(y, p, out, w):
    n = 100
    a, b, qa, qb = y[:n], y[n : 2 * n], y[2 * n : 3 * n], y[3 * n :]
    o0, o1, o2, o3 = out[:n], out[n : 2 * n], out[2 * n : 3 * n], out[3 * n :]
    p0, p1, p2, p3, p4 = p[0] * n, p[1], p[2], p[3], p[4]
    for i in range(n):
        d = 1 / (1 + 0.025 * a[i] + 0.0125 * b[i])
        o2[i] = p1 * (p3 * 0.025 * a[i] * d - qa[i])
        o3[i] = p2 * (p4 * 0.0125 * b[i] * d - qb[i])
    a1, b1, x0, x1, x2, x3 = a[1:], b[1:], o0[1:], o1[1:], o2[1:], o3[1:]
    for i in range(n - 1):
        x0[i] = -p0 * (a1[i] - a[i]) - 2300 * x2[i]
        x1[i] = -p0 * (b1[i] - b[i]) - 2300 * x3[i]
    o0[0] = -p0 * (a[0] - 320) - 2300 * o2[0]
    o1[0] = -p0 * b[0] - 2300 * o3[0]


def run(name, case, members, tol):
    P, end, f, states = case["parameters"], float(case["t_span"][1]), globals()[name], []
    Y = np.array([case["initial"]({k: v[i] for k, v in P.items()}).ravel() for i in range(members)])
    table, width = np.column_stack(list(P.values())), 1 if name in ("ice_line", "adsorber") else L
    for first in range(0, members, width):
        y, p = (
            Y[first : first + width].T.copy(),
            table[first] if width == 1 else table[first : first + L, 0].copy(),
        )
        march(f, y.reshape(-1), p, end, tol)
        states.append(y.T)
    return np.vstack(states)
