"""A tape gives what NumPy gives: for each operation, and for whole searches and paths."""

import gc
import itertools
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsimplex as jsx
from jaxsimplex.core import backend
from jaxsimplex.core.recording import recorded
from jaxsimplex.core.symbols import DOUBLE, Symbol, cells_of
from jaxsimplex.core.tape import OPERATIONS, Tape
from jaxsimplex.linalg.native.kernel import play_on_sets
from jaxsimplex.steps import replay
from testbed.misleading import draws
from testbed.scoring import MODES, cases

pytestmark = pytest.mark.usefixtures("kernel")
NUMBERS = [0.0, -0.0, 1.0, -2.5, 0.5, 3.7, 1e-310, 1e300, np.inf, -np.inf, np.nan]
A, B = np.array(list(itertools.product(NUMBERS, NUMBERS))).T.reshape(2, 11, 11)


def assert_as_in_numpy(kernel, function):
    tape = Tape(2 * A.size)
    inputs = Symbol(tape, tape.inputs.reshape(2, *A.shape), DOUBLE)
    with np.errstate(all="ignore"):
        result, wanted = function(*inputs), function(A, B)
    program = tape.finished([cells_of(tape, result, DOUBLE)])
    found = program.play(kernel.play_tape, np.concatenate([A, B], axis=None), None)
    assert result.dtype == wanted.dtype
    np.testing.assert_allclose(found.reshape(result.shape), wanted.astype(float), rtol=1e-15)


OWN = [name for name, number in OPERATIONS.items() if number >= OPERATIONS["add"]]
REWRITTEN = ["greater", "greater_equal", "negative", "isnan", "isfinite"]


@pytest.mark.parametrize("name", OWN + REWRITTEN)
def test_each_function_of_numbers(kernel, name):
    function = getattr(np, name)
    assert_as_in_numpy(kernel, lambda *x: function(*x[: function.nin]))


def halved_until_small(a, b):
    def halved(state):
        return state[1] / 2, state[0]

    start = np.clip(np.nan_to_num(a), -9, 9), np.ones(a.shape)
    return backend.repeat(lambda state: (state[0] + state[1]).max() > 0.1, halved, start)[0]


EXPRESSIONS = {
    "masks": lambda a, b: (a > 0) & ~(b > 0) | (a == b) * (a < 1),
    "counts": lambda a, b: (-(a > b).sum(1, dtype=np.int32) * 3 + 1) % 4,
    "running counts": lambda a, b: (a < b).cumsum(1),
    "reductions": lambda a, b: b[:, :8].max(1) + np.minimum.reduce(a, 1) + b[:, :6].mean(),
    "any and all": lambda a, b: (a > b).any(0) & ~np.all(a <= b, 0),
    "rearranging": lambda a, b: np.concatenate([a.T[::2], np.stack([b[0], np.ones(11)])])[:, None],
    "single precision": lambda a, b: (a + b).astype("float32"),
    "products": lambda a, b: np.arange(12.0).reshape(2, 6) @ b.T[:6],
    "powers": lambda a, b: a**2 + abs(b) ** 0.5 + 2.0**b,
    "the least": lambda a, b: backend.at_least_of(a * b, b)[1],
    "bits": lambda a, b: backend.leading_bits(a + b, 3) + backend.lowest_bit(b),
    "octaves": lambda a, b: backend.octaves(abs(a), abs(b)),
    "a branch": lambda a, b: (
        backend.if_possibly(a > 1, lambda: np.where(a > 1, b * b, a), a) + b * b
    ),
    "a skipped one": lambda a, b: backend.if_possibly(a < a, lambda: b * b, a) + b * b,
    "a loop": halved_until_small,
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_expressions(kernel, name):
    assert_as_in_numpy(kernel, EXPRESSIONS[name])


@pytest.mark.parametrize("use", [bool, np.asarray, np.sin, np.sort, lambda x: x.astype("float16")])
def test_what_cannot_be_recorded_raises(use):
    tape = Tape(1)
    with pytest.raises(TypeError):
        use(Symbol(tape, tape.inputs, DOUBLE))


def on_both_paths(monkeypatch, run):
    with np.errstate(all="ignore"):
        from_tape = run()
        monkeypatch.setattr(replay, "_MOST_ENTRIES", 0)
        return from_tape, run()


def assert_alike(pairs):
    """Sums are rounded in another order, which can rarely tip a choice of step."""
    assert np.mean([a.evaluations == b.evaluations for a, b in pairs]) >= 0.98
    for a, b in pairs:
        assert a.status == b.status
        assert not np.any(abs(np.asarray(a.gradient) - b.gradient) > a.entry_error + b.entry_error)


@pytest.mark.parametrize("mode", MODES)
def test_searches_take_the_same_steps(monkeypatch, mode):
    dtype, through = MODES[mode]

    def run():
        boxes = [(jsx.blackbox(lambda x, f=p.fun: through(f, x)), p.x) for p in cases(0)]
        return [jsx.estimate(box, x.astype(dtype)) for box, x in boxes]

    assert_alike(list(zip(*on_both_paths(monkeypatch, run), strict=True)))


def test_misleading_functions_get_the_same_answers(monkeypatch):
    def run():
        drawn = (case for seed in range(6) for _, case in draws(np.random.default_rng(seed)))
        return [jsx.estimate(jsx.blackbox(fun), np.asarray(x)) for fun, x, _ in drawn]

    assert_alike(list(zip(*on_both_paths(monkeypatch, run), strict=True)))


def test_one_tape_serves_threads_and_nested_calls():
    def slope_of_slope(x):
        inner = jsx.blackbox(lambda t: jsx.grad(jsx.blackbox(np.sin))(t))
        return jsx.grad(inner)(x)

    points = np.linspace(0.5, 2, 8)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(slope_of_slope, points))
    np.testing.assert_allclose(found, -np.sin(points), atol=1e-9)


def test_a_tape_keeps_nothing_of_the_caller():
    def fun(x):
        return x @ x

    recorded.cache_clear()
    jsx.estimate(jsx.blackbox(fun), np.ones(3))
    alive = weakref.ref(fun)
    del fun
    gc.collect()
    assert recorded.cache_info().currsize == 1 and alive() is None


def test_numpys_integers_and_jaxs_arrays_are_taken():
    box, x = jsx.blackbox(lambda y: np.sin(y).sum()), np.array([0.3, 1.1])
    found = jsx.estimate(box, x, max_evaluations=np.int64(30))
    np.testing.assert_allclose(found.gradient, np.cos(x), rtol=1e-10)
    track = jsx.tracker(box)
    found, _ = track.update(jax.tree.map(jnp.asarray, track.init(x)), x + 0.01)
    np.testing.assert_allclose(found.gradient, np.cos(x + 0.01), rtol=1e-6)


def test_a_traced_search_uses_the_kernel_unless_it_is_refused():
    for implementation in (None, "xla"):
        slope = jax.jit(jsx.grad(jnp.sin, implementation=implementation))
        assert ("jaxsimplex_play" in slope.lower(1.0).as_text()) == (implementation is None)


@pytest.mark.parametrize("sets", [1, 3, 37, 20_000])
def test_a_batch_in_float32_that_is_lowered_after_x64_came_on(sets):
    x = np.random.default_rng(0).uniform(0.5, 3, (sets, 2)).astype("float32")
    with jax.enable_x64(False):
        traced = jax.jit(jax.vmap(lambda y: jsx.estimate(lambda z: jnp.log(z).sum(), y))).trace(x)
        compiled = traced.lower().compile()
        found = jax.tree.map(np.asarray, compiled(x))
    assert "jaxsimplex_play" in traced.lower().as_text()
    errors = np.linalg.norm(found.gradient - 1 / x.astype(float), axis=1)
    assert not found.status.any() and np.all(errors <= found.error) and found.error.max() < 1e-3


@pytest.mark.parametrize(
    ("change", "places", "message"),
    [
        ({}, [3], "places within the table"),
        ({"size": 1}, [0], "cells for a tape's inputs"),
        ({"code": np.int32([2, 1, 0, 99, 0, 0, 0])}, [0], "a faulty tape"),
    ],
)
def test_the_kernel_checks_a_tape_and_its_rows(kernel, change, places, message):
    table = jnp.arange(6.0).reshape(3, 2)
    doubling = replay.Taped(np.multiply, (2.0,)).recording((table,), 1)
    (doubled,) = play_on_sets(kernel, doubling, [table], jnp.int32([2, 0]))
    np.testing.assert_array_equal(doubled, [[0, 2], [2, 3], [8, 10]])
    program = doubling.program._replace(**change)
    program = program._replace(
        stops={len(program.code): doubling.program.stops[len(doubling.program.code)]}
    )
    with pytest.raises(Exception, match=message):
        faulty = doubling._replace(program=program)
        jax.block_until_ready(play_on_sets(kernel, faulty, [table], jnp.int32(places)))
