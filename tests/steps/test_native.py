"""The native kernel's quick reading against the one in NumPy and JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsimplex as jsx
from jaxsimplex.steps import native, vouch
from testbed import misleading, scoring

pytestmark = pytest.mark.usefixtures("kernel")


class Seen(Exception):
    """Ends a search after its first stage."""


def readings(monkeypatch, derive, problems, options):
    """Both readings of each problem's first ladders."""
    found, in_kernel = [], native.vouch

    def both(plan, seen, raw):
        found.append((in_kernel(plan, seen, raw), vouch.vouch(plan, seen)))
        raise Seen

    monkeypatch.setattr(native, "vouch", both)
    for fun, x in problems:
        with pytest.raises(Seen), np.errstate(all="ignore"):
            derive(jsx.blackbox(fun), x, **options(x))
    return found


def problems():
    rng = np.random.default_rng(0)
    yield from (drawn[:2] for _ in range(3) for _, drawn in misleading.draws(rng))
    yield from ((problem.fun, problem.x) for problem in scoring.cases(0)[::2])
    for x in rng.uniform(0.2, 2, (20, 3)):
        yield lambda y: np.array([np.sin(y).prod(), y @ y, 1e3 + y[0]]), x
        yield lambda y: np.exp(y).sum(), x.astype("float32")


OPTIONS = {
    "defaults": lambda x: {},
    "one side": lambda x: {"method": "gsg"},
    "limits": lambda x: {"upper": x + abs(x) * np.resize([1e-4, 10], np.shape(x))},
    "two rungs": lambda x: {"rtol": 1e-2},
    "three rungs": lambda x: {"rtol": 1e-7, "atol": 1e-9, "abs_noise": 1e-13},
    "no probe": lambda x: {"max_evaluations": 4 * np.size(x) + 2, "rtol": 1e-2},
}


@pytest.mark.parametrize(
    ("derive", "name"),
    [
        *((jsx.estimate, name) for name in OPTIONS),
        *((jsx.estimate_hessian, name) for name in ("defaults", "one side", "limits")),
    ],
)
def test_both_read_alike(monkeypatch, derive, name):
    pairs = readings(monkeypatch, derive, problems(), OPTIONS[name])
    # A term at the very edge of its noise may fall either way.
    assert np.mean([ours.doubtful == theirs.doubtful for ours, theirs in pairs]) > 0.98
    standing = [pair for pair in pairs if not (pair[0].doubtful or pair[1].doubtful)]
    assert 3 <= len(standing) < len(pairs)
    sought = "slope" if derive is jsx.estimate else "curvature"
    for ours, theirs in standing:
        assert np.all(abs(getattr(ours, sought) - getattr(theirs, sought)) <= theirs.error)
        np.testing.assert_allclose(ours.error, theirs.error, rtol=0.3)
        noises = ([own.floor, own.floor + own.slack] for own in (ours, theirs))
        np.testing.assert_allclose(*noises, rtol=0.01)
    assert np.mean([np.array_equal(ours.step, theirs.step) for ours, theirs in standing]) > 0.9


def test_a_compiled_batch_is_read_in_the_kernel():
    def one(x, rtol):
        return jsx.estimate(lambda y: jnp.sin(y * y[::-1]), x, rtol=rtol, lower=0.5)

    x, batched = (
        np.random.default_rng(0).uniform(0.5, 1, (300, 2)),
        jax.jit(jax.vmap(one, (0, None))),
    )
    assert "jaxsimplex_vouch" in batched.lower(x, 1e-9).as_text()
    found = jax.tree.map(np.asarray, batched(x, 1e-9))
    truth = np.cos(x.prod(1))[:, None, None] * x[:, None, ::-1]
    assert np.all(np.linalg.norm(found.gradient - truth, axis=2) <= found.error)
    assert not found.status.any() and found.error.max() < 1e-9


def test_the_boundary_refuses_what_does_not_fit(kernel):
    words, numbers = np.zeros(3, np.int64), np.zeros(3)
    arrays = (x for array in (words, numbers, numbers) for x in (array.ctypes.data, 3))
    assert kernel.vouch_one(1, 1, *arrays) == -1
    like = [jax.ShapeDtypeStruct((1, 1, 1), float)] * 7
    with pytest.raises(Exception, match="needs other rules"):
        jax.block_until_ready(
            jax.ffi.ffi_call("jaxsimplex_vouch", like)(*[numbers] * 14, rules=words)
        )
