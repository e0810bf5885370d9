"""The standard errors of a badly scaled maximum-likelihood fit, from a black box.

Detector counts are Poisson with the mean exp(a + b·t + c·v), for times t of about 1e5 seconds and
voltages v of about 1e-6. So b and c are eleven orders apart, and no one step suits both.
"""

import numpy as np

import jaxsimplex as jsx

RNG = np.random.default_rng(0)
DESIGN = np.column_stack([np.ones(500), RNG.uniform(0, 2e5, 500), RNG.uniform(0, 2e-6, 500)])
COUNTS = RNG.poisson(np.exp(DESIGN @ [3.0, -6e-6, 4e5]))


@jsx.blackbox
def negative_log_likelihood(parameters: np.ndarray) -> float:
    logs = DESIGN @ parameters
    return np.sum(np.exp(logs) - COUNTS * logs)


def inverse(hessian: np.ndarray) -> np.ndarray:
    """In each variable's own units, where the matrix is well conditioned."""
    units = np.outer(*[np.diag(hessian) ** -0.5] * 2)
    return np.linalg.inv(hessian * units) * units


def main() -> tuple[np.ndarray, np.ndarray]:
    parameters = np.array([2.5, -1e-6, 1e5])
    for _ in range(8):  # Newton's method
        found = jsx.estimate_hessian(negative_log_likelihood, parameters)
        parameters = parameters - inverse(found.hessian) @ found.gradient
    errors = np.sqrt(np.diag(inverse(found.hessian)))
    exact = np.sqrt(np.diag(inverse(DESIGN.T * np.exp(DESIGN @ parameters) @ DESIGN)))
    print(f"{jsx.Status(int(found.status)).name}, {found.evaluations} calls for the last Hessian")
    for name, *numbers in zip("abc", parameters, errors, exact, strict=True):
        print("{} = {:10.3e} ± {:.6e}   closed form ± {:.6e}".format(name, *numbers))
    return errors, exact


if __name__ == "__main__":
    main()
