"""Finding the function that a name stands for, and checking that it can be swept."""

from __future__ import annotations

import contextlib
import functools
import importlib
import importlib.util
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..settings import SweepError
from .problems import PROBLEMS, Problem


def _one_line(error: BaseException) -> str:
    return f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')}"


@contextlib.contextmanager
def _importable(folder: Path) -> Iterator[None]:
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))


def _imported(source: str) -> Any:
    if not source.endswith(".py"):
        with _importable(Path.cwd()):
            return importlib.import_module(source)
    path = Path(source).expanduser().resolve()
    spec = importlib.util.spec_from_file_location(f"_swept_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    # Registered first, as dataclasses in the file expect.
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    with _importable(path.parent):
        spec.loader.exec_module(module)
    return module


def find(given: Any) -> Problem:
    if callable(given):
        return Problem(functools.partial(given))  # hashable, whatever it wraps
    if (builtin := given.lower().replace("_", "-")) in PROBLEMS:
        return PROBLEMS[builtin]
    source, _, name = given.rpartition(":")
    if not source or not name:
        raise SweepError(
            f"unknown function {given!r}; use module:name, file.py:name or one of "
            + ", ".join(PROBLEMS)
        )
    try:
        module = _imported(source)
    except (Exception, SystemExit) as error:
        raise SweepError(f"could not import {source}: {_one_line(error)}") from error
    fun = functools.reduce(lambda owner, part: getattr(owner, part, None), name.split("."), module)
    if not callable(fun):
        raise SweepError(f"{source} has no function named {name!r}")
    return find(fun)


def fingerprint(name: str, problem: Problem, centre: np.ndarray) -> list[float]:
    """The function's values at a few points, by which a resumed run notices that it has changed."""
    n = len(centre)
    if n != (problem.only or n) or n % problem.block:
        needs = problem.only or f"a multiple of {problem.block}"
        raise SweepError(f"{name} takes {needs} variables, got dim {n}")
    like = jax.ShapeDtypeStruct((n,), np.float64)
    try:
        result = jax.eval_shape(problem.fun, like)
        scalar = getattr(result, "shape", None) == () and jnp.issubdtype(result.dtype, jnp.floating)
        if scalar:
            jax.eval_shape(jax.grad(problem.fun), like)
    except Exception as error:
        raise SweepError(
            f"{name} must be a function of a vector of {n} that JAX can trace and differentiate, "
            f"which gives the true gradient; {_one_line(error)}"
        ) from error
    if not scalar:
        came = jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", result)
        raise SweepError(f"{name} must return one float for a vector of {n}, got {came}")
    points = centre * (1 + 1e-3 * np.sin(np.arange(4 * n).reshape(4, n))) + 1e-9
    values = np.asarray(jax.jit(jax.vmap(problem.fun))(points), float)
    if not np.all(np.isfinite(values)):
        raise SweepError(
            f"{name} is not finite near {centre.tolist()}; choose another point with x"
        )
    return values.tolist()
