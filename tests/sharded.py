"""Each public transformation on two devices. It runs in a process of its own, which has them."""

import contextlib
import os
import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxsimplex as jsx
from testbed import simulated

ROOT = Path(__file__).parents[1]
RNG = np.random.default_rng(0)
X = np.float32(RNG.normal(size=(64, 3)))
STEPS = np.float32(0.01 * (np.eye(3) + 0.1 * RNG.normal(size=(64, 3, 3))))
ROWS = PartitionSpec("rows")
# For a machine without two GPUs.
TWO_CPUS = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}


def kinked(x):
    """Some of its lines need the second stage."""
    return jnp.sum(jnp.sin(x) + jnp.abs(x), axis=-1)


def solving(implementation):
    def run(x, steps):
        s = jsx.gcsg(x, steps)
        found = jsx.solve(s, kinked(s.points), lipschitz=1.0, implementation=implementation)
        return found.gradient, found.status

    return run


def second(x, steps):
    s = jsx.gcsh(x, 10 * steps)
    return jsx.solve_hessian(s, kinked(s.points)).hessian


def training(in_place):
    def run(w, frozen, manual=False):
        def loss(params):
            value = jnp.sum((params - frozen[:, 0]) ** 2) / 100
            return jax.lax.psum(value, "rows") if manual else value

        if in_place:
            trainer = jsx.optim.in_place(0.1, key=jax.random.key(0))
            return trainer.step(w, trainer.init(w), value_fn=loss)[0]
        optimizer = jsx.optim.zeroth_order(optax.adam(0.1, eps=1), key=jax.random.key(0))
        return w + optimizer.update(None, optimizer.init(w), w, value_fn=loss)[0]

    return run


def fitting(x, steps):
    found = jsx.fit(steps, x, lipschitz=1.0)
    fields = jsx.solve(
        jsx.gsg(x[:, None], steps[:, None]), jnp.concatenate([steps, 0 * x[..., None]], 2)
    )
    return found.gradient, found.standard_error, fields.gradient / 100


def on_a_cloud(x, steps):
    """Each point's neighbours are the same few, which lie on one device."""
    near = jnp.zeros_like(steps, int).reshape(len(x), 9) + np.arange(9)
    return jsx.gradient_operator(x, near)(kinked(x))


RUNS = {
    "fit": fitting,
    "operator": on_a_cloud,
    "native": solving(None),
    "xla": solving("xla"),
    "solve_hessian": second,
    "grad": lambda x, _: jax.vmap(jsx.grad(kinked))(x),
    "hessian": lambda x, _: jax.vmap(jsx.hessian(kinked, step=0.125))(x),
    "differentiable": lambda x, _: jax.vmap(jax.grad(jsx.differentiable(kinked, step=0.01)))(x),
    "zeroth_order": training(False),
    "in_place": training(True),
}


def check(name, way):
    run = RUNS[name]
    kind = AxisType.Explicit if way == "explicit" else AxisType.Auto
    mesh = jax.make_mesh((2,), ("rows",), (kind,))
    arrays = jax.device_put((X, STEPS), NamedSharding(mesh, ROWS))
    if way == "shard_map":  # whose result is that of each half by itself
        halves = [jax.jit(run)(X[part], STEPS[part]) for part in (slice(32), slice(32, None))]
        expected = jax.tree.map(lambda *parts: np.concatenate(parts), *halves)
        run = jax.shard_map(run, mesh=mesh, in_specs=ROWS, out_specs=ROWS)
    else:
        expected = jax.jit(run)(X, STEPS)
    with jax.set_mesh(mesh if way == "explicit" else None):
        compiled = jax.jit(run).lower(*arrays).compile()
        found = compiled(*arrays)
    # A neighbour may be anywhere, so an operator shares the points and the values, but no more.
    gathered = re.findall(r"= \w+\[([\d,]*)\]\S* all-gather", compiled.as_text())
    assert all(
        name == "operator" and np.prod(np.int64(x.split(","))) <= X.size for x in gathered
    ), gathered
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert ours.sharding.shard_shape(ours.shape)[0] == 32, ours.sharding
        np.testing.assert_allclose(ours, theirs, atol=2e-3)


if __name__ == "__main__":
    if len(jax.devices()) < 2:
        os.execve(sys.executable, sys.orig_argv, os.environ | TWO_CPUS)
    jax.config.update("jax_disable_most_optimizations", True)
    name, *cuda = sys.argv[1:]
    with simulated.on_cuda() if cuda else contextlib.nullcontext():
        for way in ("jit", "shard_map", "explicit"):
            check(name, way)
