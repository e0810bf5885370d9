"""The paper's definitions in 50-digit arithmetic, one set at a time."""

import mpmath
import numpy as np

mp = mpmath.mp.clone()
mp.dps = 50


def system(method, points, values):
    """Aᵀ and δ."""
    points = [mp.matrix(row) for row in np.asarray(points).astype(float).tolist()]
    rises = [mp.mpf(v) - float(values[0]) for v in np.asarray(values).astype(float).tolist()[1:]]
    steps = [point - points[0] for point in points[1:]]
    if method in ("gcsg", "gacsg"):
        p = len(steps) // 2
        pairs = list(zip(steps[:p], steps[p:], rises[:p], rises[p:], strict=True))
        weights = [(mp.norm(b) / mp.norm(a)) ** 2 if method == "gacsg" else 1 for a, b, *_ in pairs]
        steps = [w * a - b for w, (a, b, _, _) in zip(weights, pairs, strict=True)]
        rises = [w * up - down for w, (_, _, up, down) in zip(weights, pairs, strict=True)]
    return mp.matrix([list(step) for step in steps]), mp.matrix(rises)


def gradient(method, points, values):
    """pinv(Aᵀ)·δ at full rank, and κ(A). Normal equations leave 18 digits at κ = 1e16."""
    rows, rhs = system(method, points, values)
    if rows.rows >= rows.cols:
        solution = mp.lu_solve(rows.T * rows, rows.T * rhs)
    else:
        solution = rows.T * mp.lu_solve(rows * rows.T, rhs)
    condition = np.linalg.cond(np.array(rows.tolist(), float))
    return np.array([float(entry) for entry in solution]), condition
