"""Longley's regression (JASA 62, 1967), which NIST uses to test least-squares software."""

from __future__ import annotations

from collections.abc import Callable

import mpmath
import numpy as np
from statsmodels.datasets import longley


def digits_on_longley(fit: Callable) -> tuple[float, float]:
    """The fewest correct digits among the slopes, and among their standard errors.

    The truth is worked out to 60 digits from the decimal data, as NIST's certified values were.
    """
    data = longley.load_pandas()
    found = fit(data.exog, data.endog)
    with mpmath.workdps(60):
        design = mpmath.matrix([["1", *map(repr, row)] for row in data.exog.to_numpy().tolist()])
        values, inverse = mpmath.matrix(data.endog.tolist()), (design.T * design) ** -1
        exact = inverse * design.T * values
        scatter = mpmath.norm(design * exact - values) / mpmath.sqrt(design.rows - design.cols)
        errors = [scatter * mpmath.sqrt(inverse[j, j]) for j in range(1, design.cols)]
    pairs = (found.gradient, list(exact)[1:]), (found.standard_error, errors)
    worst = (abs(np.asarray(ours) / np.array(truth, float) - 1).max() for ours, truth in pairs)
    slopes, standard_errors = (-np.log10(max(each, 1e-16)) for each in worst)
    return slopes, standard_errors
