"""The trend of the paper's opening table: as two directions close up, the error grows as eps/θ.

The error is that of the computed inverse of A = 10·[[1, -cos θ], [0, sin θ]], against the true one.
"""

import jax
import mpmath
import numpy as np

import jaxsimplex as jsx


def main(angles=(1e-1, 1e-4, 1e-7, 1e-10, 1e-13, 1e-16)):
    angles = np.array(angles)
    directions = 10 * np.array([[[1, 0], [-np.cos(t), np.sin(t)]] for t in angles])
    stencil = jsx.gsg(np.zeros(2), directions[:, None])
    # The gradients of two functions, each 1 at one point alone, are the rows of the inverse.
    inverses = np.asarray(jsx.solve(stencil, np.eye(3)[1:]).gradient)
    lemma = np.asarray(jsx.bounds.pseudo_inverse_error(stencil))[:, 0]

    errors = []
    print("      θ    error    eps/θ    the lemma's bound")
    for angle, inverse, bound in zip(angles, inverses, lemma, strict=True):
        with mpmath.workdps(60):
            true = mpmath.matrix([[1, mpmath.cot(angle)], [0, mpmath.csc(angle)]]) / 10
            difference = np.array((mpmath.matrix(inverse.tolist()) - true).tolist(), float)
        errors.append(np.linalg.norm(difference, 2))
        print(f"{angle:7.0e}  {errors[-1]:.1e}  {np.finfo(float).eps / angle:.1e}  {bound:.1e}")
    return angles, np.array(errors)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
