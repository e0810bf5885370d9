"""A gradient from an ensemble of noisy runs, with fewer runs than variables."""

import numpy as np

import jaxsimplex as jsx


def main(variables=40, runs=36, noise=0.1, ensembles=200):
    rng = np.random.default_rng(0)
    slope = np.sin(np.linspace(0, np.pi, variables))
    # The variables are one control at successive times, so the runs perturb it smoothly.
    times = np.arange(variables)
    smoothing = np.exp(-((np.subtract.outer(times, times) / 3) ** 2))
    points = np.float32(0.01 * rng.normal(size=(ensembles, runs, variables)) @ smoothing)
    values = np.float32(points @ slope + noise * rng.normal(size=(ensembles, runs)))

    angles = {}
    for name, options in {
        "plain": {},
        "truncated": {"rcond": 0.3},
        "ridge": {"ridge": 0.03},
    }.items():
        found = jsx.fit(points, values, **options)
        gradient = np.asarray(found.gradient)
        cosines = gradient @ slope / np.linalg.norm(gradient, axis=1) / np.linalg.norm(slope)
        angles[name] = np.degrees(np.median(np.arccos(cosines)))
        print(
            f"{name:10} {angles[name]:3.0f} degrees from the true gradient, "
            f"with {np.median(found.rank):.0f} directions"
        )
    return angles


if __name__ == "__main__":
    main()
