"""Which trials make up the campaign."""

import inspect
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from testbed.sets import DTYPES

from .fits import Arrival, fits, operators
from .functions import estimates
from .stencils import general, gradients, hessians, paper


class Trial(NamedTuple):
    run: Callable
    arguments: tuple
    options: dict = {}
    x64: bool = True

    def __call__(self, seed, sets, implementation=None):
        options = dict(self.options)
        if implementation and "options" in inspect.signature(self.run).parameters:
            options["implementation"] = implementation
        with jax.enable_x64(self.x64), np.errstate(all="ignore"):
            return self.run(seed, sets, *self.arguments, **options)

    def __str__(self):
        parts = *self.arguments, *(f"{k}={v}" for k, v in self.options.items())
        return " ".join(map(str, (self.run.__name__, *parts, *["x64 off"] * (not self.x64))))


def _in_float32(run, *arguments, **options):
    return Trial(run, (*arguments, "float32"), options, x64=False)


_FLOAT64 = "float64", "float64"
# For each kind of fault that a released bound has had, a trial that finds it there.
FAULTS = {
    "span of rounded directions": _in_float32(estimates, "gcsg", 1, 2, way="vmap"),
    "flushed constants": _in_float32(gradients, "gcsg", 1, 1),
    "rewritten divisions": _in_float32(
        estimates, "gcsg", 0, 2, way="vmap", step="quick", limits=True, linear=True
    ),
    "overflow in a norm": _in_float32(estimates, "gsg", 0, 2, way="vmap"),
    "pairs that rounding turns": _in_float32(paper, "gacsg", 2, 2, hessian=False),
    "constants at a narrowed x": _in_float32(gradients, "gacsg", 2, 3, narrowed=True),
    "subnormal weights": _in_float32(general, 1, 1),
    "points beside a traced place": _in_float32(fits, 3, 1, arrival=Arrival("partly", *_FLOAT64)),
    "points beside traced neighbours": _in_float32(
        operators, 3, 1, arrival=Arrival("partly", *_FLOAT64)
    ),
    "points passed through jit": _in_float32(fits, 3, 1, arrival=Arrival("jit", "float64")),
    "a place as a list": _in_float32(fits, 5, 1, degree=2, arrival=Arrival("jax", rounded=True)),
    "integer points": _in_float32(fits, 3, 1, arrival=Arrival("jax", points="int32")),
    "integer values": _in_float32(fits, 3, 1, arrival=Arrival("jax", values="int32")),
    "noise for each value": _in_float32(operators, 3, 1, arrival=Arrival(uneven=True)),
    "values wider than the points": Trial(
        operators, (2, 1, "float32"), {"arrival": Arrival(values="float64")}
    ),
    "float32 read as float64": Trial(fits, (3, 1, "float32"), {"arrival": Arrival(reread=True)}),
    "a slope that underflows": Trial(fits, (3, 1, "float64"), {"solve": "float32"}),
}
SHAPES = [
    (1, 1),
    (2, 2),
    (1, 3),
    (3, 2),
    (2, 3),
    (3, 7),
    (7, 3),
    (8, 8),
    (20, 20),
    (12, 3),
    (3, 12),
]
_WAYS = ["eager", "jit", "vmap"]


def of_solve():
    """The variants take turns, so that each meets every method and dtype and several shapes."""
    kinds = itertools.product(DTYPES, ["gsg", "gcsg", "gacsg", "from_points"])
    for (i, (dtype, method)), (j, shape) in itertools.product(enumerate(kinds), enumerate(SHAPES)):
        variants = [
            {"solve": dtype},
            {"solve": dtype, "solver": "qr"},
            {"shared": True},
            {"narrowed": method != "from_points"},
            {"values": "float32" if dtype == "float64" else "float64"},
            {"solve": "bfloat16"},
            {},
        ]
        options = variants[(i + j) % len(variants)]
        on_host = options.get("narrowed") or options.get("values") == "float64"
        way = "eager" if options.get("shared") or on_host else _WAYS[(i // 2 + j) % 3]
        x64 = dtype == "float64" or (i + j // 2) % 2 == 0
        yield Trial(gradients, (method, *shape, dtype), options | {"way": way}, x64)
    for i, (dtype, shape) in enumerate(itertools.product(DTYPES, SHAPES[:4])):
        yield Trial(general, (*shape, dtype), {"way": _WAYS[i % 3]}, dtype == "float64")


def of_paper():
    for method, dtype, shape in itertools.product(
        ["gsg", "gcsg", "gacsg"], DTYPES[:2], SHAPES[1:4]
    ):
        yield Trial(paper, (method, *shape, dtype), {"hessian": shape != (2, 2)})


def of_estimate():
    shapes = [(0, 1), (0, 3), (1, 2), (2, 2), (3, 2)]
    for i, (method, dtype, shape) in enumerate(
        itertools.product(["gsg", "gcsg"], DTYPES[:2], shapes)
    ):
        options = {"way": "vmap", "step": [None, "quick"][i % 2], "limits": i % 3 == 0}
        yield Trial(estimates, (method, *shape, dtype), options, dtype == "float64")
    for i, (method, dtype) in enumerate(itertools.product(["gsg", "gcsg"], DTYPES)):
        yield Trial(
            estimates, (method, i % 3, 2, dtype), {"step": "adaptive", "limits": i % 2 == 1}
        )


def of_hessians():
    kinds = itertools.product(DTYPES, ["gsh", "gcsh"])
    for (i, (dtype, method)), (j, shape) in itertools.product(
        enumerate(kinds), enumerate(SHAPES[:5])
    ):
        variants = [
            {"solve": dtype},
            {"solver": "qr", "inner": 1},
            {"narrowed": True},
            {"inner": shape[0]},
        ]
        options = variants[(i + j) % 4] | {"way": _WAYS[(i // 2 + j) % 3]}
        yield Trial(hessians, (method, *shape, dtype), options, dtype == "float64" or j % 2 == 0)
    yield from (Trial(hessians, (method, 6, 6, "float32")) for method in ("gsh", "gcsh"))


def of_fits():
    variants = [{}, {"intercept": False}, {"rcond": 0.1}, {"ridge": 1e-3}, {"solve": "bfloat16"}]
    for i, (dtype, shape) in enumerate(
        itertools.product(DTYPES, [(3, 1), (5, 2), (8, 3), (16, 6)])
    ):
        yield Trial(fits, (*shape, dtype), variants[i % 5], dtype == "float64" or i % 2 == 0)
    for dtype in DTYPES[:2]:
        yield Trial(fits, (5, 1, dtype), {"degree": 2})
        yield Trial(fits, (10, 2, dtype), {"degree": 2, "intercept": False})
    # float64 data with x64 off.
    yield Trial(fits, (6, 2, "float64"), {}, x64=False)
    yield Trial(fits, (4, 2, "float64"), {"solve": "float32"})
    yield from _as_they_arrive(fits)


def _as_they_arrive(run):
    """The ways, the shapes and JAX's 64-bit mode take turns with the dtypes."""
    kinds = [
        Arrival(rounded=True),
        Arrival(points="float64", values="float64", rounded=True),
        Arrival(points="float64", rounded=True),
        Arrival(values="float64", uneven=run is operators),
        Arrival(points="int32"),
        Arrival(values="int32", rounded=True),
        Arrival(rounded=True, reread=True),
    ]
    ways = ["eager", "jax", "jit", "partly"]
    for (i, kind), (j, way) in itertools.product(enumerate(kinds), enumerate(ways)):
        m, n, degree = [(3, 1, 1), (6, 2, 1), (6, 1, 2)][(i + j) % 3]
        options = {"degree": degree, "arrival": kind._replace(way=way)}
        yield Trial(run, (m, n, "float32"), options, x64=(i + 2 * j) % 4 == 3)
    for x64 in (False, True):
        yield Trial(run, (4, 1, "float64"), {"arrival": Arrival(points="int64")}, x64)
        yield Trial(run, (6, 2, "float64"), {"arrival": Arrival(rounded=True)}, x64)
    yield Trial(run, (6, 2, "bfloat16"), {"arrival": Arrival(rounded=True)}, x64=False)


def of_operators():
    for dtype, x64 in (("float64", True), ("float32", False), ("bfloat16", True)):
        yield Trial(operators, (6, 2, dtype), {}, x64)
    yield Trial(operators, (5, 1, "float32"), {"degree": 2})
    yield from _as_they_arrive(operators)
