"""The ways in which a GPU differs from a CPU, and that would give wrong answers or long waits."""

import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsimplex as jsx
from jaxsimplex.core.precision import widen
from testbed import accelerator

W = np.float32(np.random.default_rng(0).normal(size=(5, 3)))
X, KEY = np.float32([1, 2, 3]), jax.random.key(0)


def layer(x):
    return jnp.sum(jnp.sin(W @ x))


def for_cuda(function, *arguments):
    return jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()


def training_step(x):
    optimizer = jsx.optim.zeroth_order(optax.sgd(0.1), key=KEY, num_directions=1, step=0.01)
    return optimizer.update(None, optimizer.init(x), x, value_fn=layer)[0]


def step_in_place(x):
    trainer = jsx.optim.in_place(0.1, key=KEY, step=0.01)
    return trainer.step(x, trainer.init(x), value_fn=layer)[0]


USES = {
    "quick": jsx.grad(layer, step="quick"),
    "adaptive": jsx.grad(layer),
    "hessian": jsx.hessian(layer, step=0.1),
    "differentiable": jax.grad(jsx.differentiable(layer, step=0.01)),
    "zeroth_order": training_step,
    "in_place": step_in_place,
}


@pytest.mark.lenient
@pytest.mark.slow_cases("adaptive")
@pytest.mark.parametrize("use", USES)
def test_the_functions_products_keep_their_digits(use):
    """A GPU keeps 10 bits in a product of matrices, and all in a matrix times a vector."""
    products = re.findall(r"stablehlo\.dot_general.*tensor<5x3xf32>.*", for_cuda(USES[use], X))
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def test_unless_the_user_chose_otherwise():
    with jax.default_matmul_precision("high"):
        text = for_cuda(jsx.grad(layer, step="quick"), X)
    products = re.findall(r"stablehlo\.dot_general.*tensor<5x3xf32>.*", text)
    assert products and all("precision = [HIGH, HIGH]" in line for line in products)


def test_a_cast_to_float32_and_back_cannot_be_deleted():
    text = for_cuda(lambda x: widen(x.astype("float32"), "float64"), np.ones(3))
    assert re.search(r"reduce_precision.*e8m23.*f64", text)


@pytest.mark.optimised
def test_pairs_without_a_centre_survive_a_quotient_that_is_not_1(on_cpu):
    rng = np.random.default_rng(0)
    steps = np.float32(np.eye(3) + 0.1 * rng.normal(size=(200, 3, 3)))
    s = jsx.gacsg(np.zeros(3, "float32"), steps, steps)
    values = np.asarray(s.points) @ X
    values[:, 0] = np.nan
    with accelerator.with_approximate_roots_and_quotients():
        assert np.mean(jax.jit(jnp.divide)(steps, steps) != 1) > 0.3
        found = jsx.solve(s, values, implementation="xla")
    np.testing.assert_allclose(found.gradient, np.broadcast_to(X, (200, 3)), rtol=1e-4)


@pytest.mark.lenient
@pytest.mark.parametrize("use", ["zeroth_order", "in_place"])
def test_no_loop_is_there_only_to_stop_fusion(use):
    """Such a loop's condition is a barrier, which the host would have to read."""
    barrier = r"stablehlo\.optimization_barrier %\w+ : tensor<i1>"
    on_cpu = jax.export.export(jax.jit(USES[use]), platforms=["cpu"])(X).mlir_module()
    assert re.search(barrier, on_cpu) and not re.search(barrier, for_cuda(USES[use], X))


def weighted(x, a, *, b):
    return x["w"] @ (a * b)


def test_a_worker_is_sent_no_jax_array():
    sent = []

    class Recording(ThreadPoolExecutor):
        def submit(self, *job):
            sent.append(pickle.dumps(job))
            return super().submit(*job)

    with Recording(1) as pool:
        box, given = jsx.blackbox(weighted, executor=pool), ({"w": jnp.ones(2)}, jnp.ones(2))
        found = jsx.grad(box, step=0.5)(*given, b=jnp.full(2, 3.0))
        box(*given, b=jnp.ones(2))
    np.testing.assert_allclose(found["w"], 3)
    assert b"jax._src" in pickle.dumps(given) and sent
    assert not any(b"jax._src" in job for job in sent)
