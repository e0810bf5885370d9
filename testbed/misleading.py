"""Functions built to mislead a step search: poles, kinks, ripples, noise and stairs."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

Drawn = tuple[Callable[[Any], Any], Any, Any]


def jitter(x: Any) -> float:
    """Noise in [-1, 1] that is a function of x."""
    return np.random.default_rng(zlib.crc32(np.asarray(x).tobytes())).uniform(-1, 1)


def draws(rng: np.random.Generator) -> Iterator[tuple[str, Drawn]]:
    """One function of each kind, with a point and its gradient there."""

    def size(low: float, high: float) -> float:
        return 10 ** rng.uniform(low, high)

    x, w, c = size(-6, 6) * rng.choice([-1, 1]), size(-3, 4), size(-2, 10)
    near, gap, level = rng.uniform(0.5, 2), size(-7, -1), size(-12, -2)
    sin, cos, exp = np.sin, np.cos, np.exp
    yield "sine of any scale", (lambda t: sin(w * t), x, w * cos(w * x))
    yield "large offset", (lambda t: c + sin(t), near, cos(near))
    yield "hidden cancellation", (lambda t: (c + sin(t)) - c, near, cos(near))
    yield "tiny x", (exp, x * 1e-12, exp(x * 1e-12))
    yield "pole close by", (lambda t: 1 / (t - near), near + gap, -((near + gap - near) ** -2))
    yield "domain edge", (lambda t: np.sqrt(t - near), near + gap, (near + gap - near) ** -0.5 / 2)
    yield "kink close by", (lambda t: abs(t - near) + sin(t), near + gap, 1 + cos(near + gap))
    yield "jump close by", (lambda t: (t > near) + sin(t), near - gap, cos(near - gap))
    widths = (near + gap - near) / gap  # not quite 1, since x is rounded
    bump = -2 * widths * exp(-(widths**2)) / gap
    yield "narrow bump", (lambda t: exp(-(((t - near) / gap) ** 2)), near + gap, bump)
    ripple = 2 * near + cos(near / gap)
    yield "ripple", (lambda t: t * t + gap * sin(t / gap), near, ripple)
    yield "repeatable noise", (lambda t: exp(t) + level * jitter(t), near, exp(near))
    yield "fresh noise", (lambda t: exp(t) + level * rng.normal(), near, exp(near))
    yield "staircase", (lambda t: level * np.round(exp(t) / level), near, exp(near))
    yield "at a minimum", (lambda t: c * (t - x) ** 2 + 1, x, 0.0)
    yield "steep", (lambda t: exp(t), 300 * near, exp(300 * near))
    v, scales = rng.normal(size=5), 10 ** rng.uniform(-6, 6, 5)
    yield "mixed scales", (lambda y: sin(y / scales).sum(), v * scales, cos(v) / scales)
    yield "noise, 5 variables", (lambda y: sin(y).sum() + level * jitter(y), v, cos(v))
    kinks = v + size(-6, -1) * rng.normal(size=5)
    yield "kinks, 5 variables", (lambda y: abs(y - kinks).sum(), v, np.sign(v - kinks))
