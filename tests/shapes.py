"""Holds the package's jaxtyping annotations against the arrays that really pass through it.

The package imports jaxtyping only for type checkers, so its annotations are resolved here.
"""

import ast
import collections
import functools
import inspect
import sys
from typing import Any

import jaxtyping

# Calls of each function to check in each test; the later ones of a loop tell nothing new.
_CHECKED_CALLS = 3
_calls, _most = collections.Counter(), 0


def begin(checking):
    global _most
    _calls.clear()
    _most = _CHECKED_CALLS * checking


@functools.cache
def _namespace(name):
    module = sys.modules[name]
    names = dict(vars(module))
    for node in ast.parse(inspect.getsource(module)).body:
        if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            for statement in node.body:
                if isinstance(statement, ast.ImportFrom) and statement.level:
                    target = __import__(statement.module, names, {}, ["_"], statement.level)
                    own = _namespace(target.__name__)
                    names |= {alias.name: own[alias.name] for alias in statement.names}
                else:
                    exec(ast.unparse(statement), names)
    return names


@functools.cache
def _shapes(function):
    found = {}
    for name, text in function.__annotations__.items():
        kind = eval(text, _namespace(function.__module__)) if isinstance(text, str) else text
        arrays = [x for x in getattr(kind, "__args__", [kind]) if hasattr(x, "dim_str")]
        if arrays and getattr(kind, "__origin__", None) not in (tuple, list):
            found[name] = jaxtyping.Shaped[Any, arrays[0].dim_str]
    return found


def _is_array(value):
    """Not a pandas object, or an array of lists."""
    return (
        hasattr(value, "shape")
        and hasattr(value, "T")
        and not hasattr(value, "index")
        and value.dtype != object
    )


def _check(function, given):
    with jaxtyping.jaxtyped("context"):
        for name, kind in _shapes(function).items():
            if _is_array(given.get(name)) and not isinstance(given[name], kind):
                came = {k: v.shape for k, v in given.items() if hasattr(v, "shape")}
                where = f"{function.__module__}.{function.__qualname__}"
                raise AssertionError(f"{where}: {name} is not {kind.dim_str!r} in {came}")


def _checked(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        result = function(*args, **kwargs)
        if _calls[function] < _most:
            _calls[function] += 1
            _check(
                function,
                inspect.signature(function).bind(*args, **kwargs).arguments | {"return": result},
            )
        return result

    return wrapper


def install():
    """Wrap every function and method of the package that has a shape among its annotations."""
    modules = {module for name, module in sys.modules.items() if name.startswith("jaxsimplex")}
    classes = {
        x
        for m in modules
        for x in vars(m).values()
        if inspect.isclass(x) and x.__module__ == m.__name__
    }
    wrapped = functools.cache(_checked)
    for owner in (*modules, *classes):
        for name, value in list(vars(owner).items()):
            own = inspect.isfunction(value) and str(value.__module__).startswith("jaxsimplex")
            if own and not name.startswith("__") and _shapes(value):
                setattr(owner, name, wrapped(value))
