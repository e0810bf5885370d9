"""What plain JAX becomes on CUDA, read from its lowering, with no GPU at hand."""

import re

import jax
import jax.numpy as jnp
import optax
import pytest

import jaxsimplex as jsx
from testbed.sets import stencil

SETS = 5000


def lowered(function, *shapes, dtype="float32"):
    arguments = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert not re.search("callback|lapack_", " ".join(re.findall(r"custom_call @\w+", text)))
    for product in re.findall(r"stablehlo\.dot_general.*", text):
        assert "precision = [HIGHEST, HIGHEST]" in product
    return text


def solving(method, solver, dtype="float32"):
    def run(x, directions, values):
        s = stencil(method, x, directions, directions / 2)
        return jsx.solve(s, values, lipschitz=1.0, hessian_norm=1.0, solver=solver, dtype=dtype)

    return run


@pytest.mark.slow_cases("^(?!gsg-4-4)")
@pytest.mark.parametrize(
    ("method", "p", "n", "solver", "dtype", "shared"),
    [
        ("gsg", 4, 4, "svd", "float32", False),
        ("gcsg", 7, 3, "qr", "float32", False),
        ("gacsg", 3, 7, "svd", "bfloat16", False),
        ("gcsg", 8, 8, "svd", "float32", True),
        ("gsg", 40, 40, "qr", "float32", False),
        ("gsg", 100, 20, "svd", "float32", False),
        ("gcsg", 20, 100, "svd", "float32", False),
    ],
)
def test_solve(method, p, n, solver, dtype, shared):
    shapes = (SETS, n), (p, n) if shared else (SETS, p, n), (SETS, p * (1 + (method != "gsg")) + 1)
    text = lowered(solving(method, solver, dtype), *shapes, dtype=dtype)
    assert not re.search(rf"dynamic_slice.*\(tensor<{SETS}x{n}x", text), (
        "the batch is cut into chunks"
    )
    if min(p, n) <= 32 < max(p, n):
        sides = re.findall(
            r"custom_call @\w+_gesvd\w*\(.*: \(tensor<(?:\d+x)*(\d+)x(\d+)xf32", text
        )
        assert sides and all(int(side) <= 32 for pair in sides for side in pair)


@pytest.mark.slow
@pytest.mark.lenient
def test_the_other_layers():
    def loss(x):
        return jnp.sum(jnp.sin(x))

    def run(x, directions):
        key = jax.random.key(0)
        optimizer = jsx.optim.zeroth_order(optax.adam(0.1), key=key)
        s = jsx.gacsg(x, directions, directions)
        return (
            jax.grad(lambda y: jsx.differentiable(loss, directions="gaussian", key=key)(y))(x),
            optimizer.update(None, optimizer.init(x), x, value_fn=loss),
            jsx.bounds.minimal_diameter(s, 1.0, 1.0, hessian=jnp.eye(3)),
        )

    assert "dot_general" in lowered(run, (3,), (SETS, 3, 3))
