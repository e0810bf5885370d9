"""A large sparse system of equations with a known Jacobian."""

from __future__ import annotations

import numpy as np
import scipy.sparse


def bratu(side: int):
    """The residual of Bratu's equation on a square grid, a point, and the exact Jacobian there."""
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    laplacian, source = scipy.sparse.kronsum(line, line, format="csr"), 6 / (side + 1) ** 2
    wave = np.sin(np.pi * np.arange(1, side + 1) / (side + 1))
    x = np.outer(wave, wave).ravel()
    exact = laplacian - scipy.sparse.diags_array(source * np.exp(x))
    return lambda u: laplacian @ u - source * np.exp(u), x, exact.tocsr()
