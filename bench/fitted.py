"""Jacobians of random fitted models as black boxes, against autodiff and SciPy's 3-point rule."""

from __future__ import annotations

import argparse

import numpy as np
from scipy.optimize import least_squares

import jaxsimplex as jsx
from testbed.models import column_errors, models

# An error this small, as a share of its column, is a few roundings and counts as none.
_EXACT = 1e-14


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options, rows = parser.parse_args(), []
    for model in models(options.seed, options.models):
        truth, box = model.jacobian(), jsx.blackbox(model.residuals)
        with np.errstate(all="ignore"):
            peer = least_squares(model.residuals, model.x, "3-point", max_nfev=1).jac
            errors = column_errors(jsx.jacobian(box)(model.x), truth)
            found = jsx.estimate(box, model.x)
        worst = np.nan_to_num(errors, nan=np.inf).max()
        rows.append(
            (
                worst < 1e-7,
                np.any(errors > 1e-3),
                worst > 10 * max(column_errors(peer, truth).max(), _EXACT),
                np.mean(
                    abs(found.gradient - truth) <= found.entry_error + _EXACT * abs(truth).max(0)
                ),
                found.evaluations / len(model.x),
                -np.log10(max(worst, 1e-16)),
            )
        )
    right, wrong, behind, covered, calls, digits = np.array(rows, float).T
    print(f"{options.models} models")
    print(f"within 1e-7 of each column's largest entry: {right.mean():.1%}")
    print(f"with a finite entry that is off by over 1e-3 of it: {wrong.mean():.1%}")
    print(f"ten times worse than SciPy's 3-point rule: {behind.mean():.1%}")
    print(f"entries within their error: {covered.mean():.2%}")
    print(f"medians: {np.median(digits):.1f} digits, {np.median(calls):.0f} calls a variable")


if __name__ == "__main__":
    main()
