"""Sparsity patterns: reading one of any kind, colouring its columns, and filling it with values."""

from __future__ import annotations

import dataclasses
import math
import sys
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from ..core.arguments import is_traced
from ..core.backend import leading_bits, namespace

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, PyTree, Shaped

    from ..core.typing import AnyArray, Shape

# Pairs of columns that share a row. Beyond this their graph is not worth its memory.
_MOST_EDGES = 2**22
# Bits of the check's random weights: few, so that its points are exact.
_WEIGHT_BITS = 12


@dataclasses.dataclass(frozen=True, eq=False)
class Pattern:
    """The places of a matrix that can be non-zero, as flat indices in order."""

    shape: Shape
    places: Int[np.ndarray, " entries"]
    # None for a dense array, and otherwise the sparse class.
    kind: type | None
    _colours: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, given: PyTree) -> Pattern:
        """An entry that a sparse matrix stores counts, even if it is zero."""
        if is_traced(given):
            raise TypeError("sparsity must be known before tracing; close over it, do not pass it")
        # A caller who passes a sparse matrix has imported its module already.
        scipy, own = (sys.modules.get(name) for name in ("scipy.sparse", "jax.experimental.sparse"))
        if scipy is not None and scipy.issparse(given):
            indices = np.array(given.tocoo().coords)
        elif own is not None and isinstance(given, own.BCOO):
            if given.n_batch or given.n_dense:
                raise ValueError("sparsity must be a BCOO with no batch or dense axes")
            indices = np.asarray(given.indices)
            indices = indices[(indices < given.shape).all(1)].T  # the rest is padding
        else:
            dense = np.asarray(given)
            if dense.dtype.kind not in "biufV":
                raise TypeError(
                    f"sparsity must be an array, a SciPy matrix or a BCOO, "
                    f"got {type(given).__name__}"
                )
            return cls(dense.shape, np.flatnonzero(dense), None)
        places = np.unique(np.ravel_multi_index(tuple(indices), given.shape))
        return cls(tuple(given.shape), places, type(given))

    def check_shape(self, inputs: tuple[Shape, ...], outputs: tuple[Shape, ...] | None) -> None:
        """Against the leaves' shapes; the outputs' are None until the function has been called."""
        n = sum(map(math.prod, inputs))
        m = self.shape[0] if outputs is None and self.shape else sum(map(math.prod, outputs or ()))
        nested = len(inputs) == 1 and self.shape[len(self.shape) - len(inputs[0]) :] == inputs[0]
        if outputs is not None:
            nested &= len(outputs) == 1 and self.shape == outputs[0] + inputs[0]
        if self.shape != (m, n) and not nested:
            raise ValueError(
                f"sparsity must have shape ({'outputs' if outputs is None else m}, {n}), one row "
                f"for each output and one column for each variable, got {self.shape}"
            )

    def check_square(self, inputs: tuple[Shape, ...]) -> None:
        """For a Hessian, against the shapes of x's leaves."""
        n = sum(map(math.prod, inputs))
        if self.shape != (n, n) and not (len(inputs) == 1 and self.shape == 2 * inputs[0]):
            raise ValueError(
                f"sparsity must have shape ({n}, {n}), one row and one column for each variable, "
                f"got {self.shape}"
            )

    def indices(self, n: int) -> tuple[Int[np.ndarray, " entries"], Int[np.ndarray, " entries"]]:
        """Each entry's output and variable."""
        return np.divmod(self.places, n)

    def colours(self, n: int) -> Int[np.ndarray, " n"]:
        """A colour for each column, such that no two of one colour share a row."""
        if n not in self._colours:
            self._colours[n] = self._coloured(n)
        return self._colours[n]

    def _coloured(self, n: int) -> Int[np.ndarray, " n"]:
        rows, columns = self.indices(n)
        found, counts = _first_fit(rows, columns, n), np.bincount(rows, minlength=1)
        if found.max() < counts.max() or (counts * (counts - 1) // 2).sum() > _MOST_EDGES:
            return found
        better = _by_saturation(rows, columns, n)
        return better if better is not None and better.max() < found.max() else found

    def filled(self, entries: Shaped[AnyArray, " entries"]) -> PyTree:
        """A matrix of the pattern's own kind."""
        xp = namespace(entries)
        if self.kind is None:
            dense = xp.zeros(math.prod(self.shape), entries.dtype)
            if isinstance(dense, jax.Array):
                return dense.at[self.places].set(entries).reshape(self.shape)
            dense[self.places] = entries
            return dense.reshape(self.shape)
        indices = np.unravel_index(self.places, self.shape)
        if self.kind.__module__.startswith("scipy") and xp is np:
            short = entries.dtype.itemsize < 4  # SciPy has no 16-bit floats
            data = entries.astype(np.float32) if short else entries
            return self.kind(sys.modules["scipy.sparse"].coo_array((data, indices), self.shape))
        from jax.experimental.sparse import BCOO

        held = jnp.asarray(entries), jnp.asarray(np.column_stack(indices), np.int32)
        return BCOO(held, shape=self.shape, indices_sorted=True, unique_indices=True)


def check_weights(n: int, free: Bool[AnyArray, " n"] | bool) -> Float[AnyArray, " n"]:
    """Random weights for the line that checks a pattern. Only `free` variables may go backwards."""
    rng = np.random.default_rng(0)
    sizes = leading_bits(rng.uniform(0.25, 1, n), _WEIGHT_BITS)
    return sizes * namespace(free).where(free, rng.choice([-1, 1], n), 1)


def _first_fit(
    rows: Int[np.ndarray, " entries"], columns: Int[np.ndarray, " entries"], n: int
) -> Int[np.ndarray, " n"]:
    """Each column in turn takes the lowest colour that none of its rows has yet."""
    order = np.argsort(columns, kind="stable")
    own_rows, edges = rows[order].tolist(), np.searchsorted(columns[order], np.arange(n + 1))
    taken, colours = [0] * (int(rows.max(initial=0)) + 1), np.zeros(n, int)
    for column in range(n):
        mine, barred = own_rows[edges[column] : edges[column + 1]], 0
        for row in mine:
            barred |= taken[row]
        free = ~barred & (barred + 1)
        for row in mine:
            taken[row] |= free
        colours[column] = free.bit_length() - 1
    return colours


def _by_saturation(
    rows: Int[np.ndarray, " entries"], columns: Int[np.ndarray, " entries"], n: int
) -> Int[np.ndarray, " n"] | None:
    """Brélaz's colouring, if rustworkx is installed. The entries are in order of their rows."""
    try:
        import rustworkx
    except ImportError:
        return None
    pairs, start, apart = [], np.arange(len(rows)), 1
    while len(start := start[start + apart < len(rows)]):
        start = start[rows[start] == rows[start + apart]]
        pairs.append(columns[start] * n + columns[start + apart])
        apart += 1
    first, second = np.divmod(np.unique(np.concatenate([[], *pairs]).astype(int)), n)
    graph = rustworkx.PyGraph()
    graph.add_nodes_from(range(n))
    graph.add_edges_from_no_data(list(zip(first.tolist(), second.tolist(), strict=True)))
    found = rustworkx.graph_greedy_color(graph, strategy=rustworkx.ColoringStrategy.Saturation)
    return np.array([found[column] for column in range(n)])
