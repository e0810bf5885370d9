"""Minimise a noisy function with `scipy.optimize.minimize`, by its own gradient and by ours."""

import numpy as np
from scipy.optimize import minimize, rosen

import jaxsimplex as jsx


def main(dim=6, noise=1e-6):
    rng = np.random.default_rng(0)
    calls = 0

    def noisy(x):
        nonlocal calls
        calls += 1
        return rosen(x) + noise * rng.normal()

    distances = {}
    for name, fun, jac in (
        ("SciPy's own", noisy, None),
        ("jaxsimplex", jsx.objective(noisy), True),
    ):
        calls = 0
        found = minimize(fun, np.full(dim, 0.3), jac=jac, method="BFGS")
        distances[name] = np.linalg.norm(found.x - 1)
        print(f"{name:12} ends {distances[name]:.1e} from the minimum, after {calls} calls")
    return distances


if __name__ == "__main__":
    main()
