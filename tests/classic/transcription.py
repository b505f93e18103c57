"""Algorithms 1 and 2 as the paper prints them, with a QP solver for the projection. Slow and plain on purpose."""

import numpy as np
import quadprog


def project(point, floor, total):
    n, m = point.shape
    rows = np.kron(np.eye(n), np.ones(m))
    if np.isclose(total, n * floor):  # every row is at its floor, and the total adds nothing
        constraints, bounds, equalities = [rows], [np.full(n, floor)], n
    else:
        constraints, bounds, equalities = [np.ones((1, n * m)), rows], [[total], np.full(n, floor)], 1
    matrix, bound = np.vstack([*constraints, np.eye(n * m)]), np.concatenate([*bounds, np.zeros(n * m)])
    return quadprog.solve_qp(np.eye(n * m), point.ravel().copy(), matrix.T, bound, equalities)[0].reshape(n, m)


def algorithm_1(n, m, gamma, sigma, samples):
    xi = sigma / np.sqrt(n)
    total = n * xi / (1 - gamma)
    v, lam = np.full(n, sigma / (1 - gamma) / 2), np.full((n, m), total / (n * m))
    for k, (i, a, j, r) in enumerate(samples, 1):
        beta = np.sqrt(n / k)
        new_v, half = v.copy(), lam.copy()
        new_v[i] -= beta * (xi / m - lam[i, a])
        new_v[j] -= gamma * beta * lam[i, a]
        half[i, a] += beta * (gamma * v[j] - v[i] + r)
        v, lam = new_v.clip(0, sigma / (1 - gamma)), project(half, xi, total)
        yield v, lam


def algorithm_2(n, m, horizon, sigma, samples):
    xi = [1 / horizon] + [1 / ((horizon - h) * (horizon - h + 1)) for h in range(1, horizon)]
    v = np.array([np.full(n, (horizon - h) * sigma / 2) for h in range(horizon)])
    lam = np.array([np.full((n, m), 1 / ((horizon - h) * m)) for h in range(horizon)])
    for k, (i, a, j, r) in enumerate(samples, 1):
        new_v, new_lam = v.copy(), lam.copy()
        for h in range(horizon):
            left = horizon - h
            new_v[h, i] -= left**2 * sigma / np.sqrt(k) * (xi[h] - m * lam[h, i, a])
            new_v[h, j] -= m * left**2 * sigma / np.sqrt(k) * (lam[h - 1, i, a] if h else 0)
            new_v[h] = new_v[h].clip(0, left * sigma)
            new_lam[h, i, a] += n / (left**2 * sigma * np.sqrt(k)) * ((v[h + 1, j] if left > 1 else 0) - v[h, i] + r)
            new_lam[h] = project(new_lam[h], xi[h], n / left)
        v, lam = new_v, new_lam
        yield v, lam
