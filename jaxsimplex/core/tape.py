"""A tape: a list of instructions on numbered cells, which the native kernel can play.

NumPy takes about a microsecond for an operation on a few numbers, and a tape a few nanoseconds.
`symbols.py` records ordinary NumPy code onto one. A cell holds a float64, or an int64 for an
integer or a boolean. `linalg/native/src/tape.h` describes the instructions.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Float, Int

    from .typing import Shape

    Cells = Int[np.ndarray, "..."]
    # The addresses and lengths of the code and of the memory, and the place to start from.
    Player = Callable[[int, int, int, int, int], int]

# In the order of `Operation` in tape.h. From "add" on they have the names of NumPy's functions.
_NAMES = """stop jump_unless copy where to_double to_whole to_single
    whole_add whole_subtract and or shift_right
    add subtract multiply divide remainder power hypot copysign
    maximum minimum fmax fmin less less_equal equal not_equal
    absolute sign sqrt cbrt log log2 log10 exp2 floor ceil rint"""
OPERATIONS = {name: number for number, name in enumerate(_NAMES.split())}


class Stop(NamedTuple):
    """A place where the tape hands some cells to Python, and gets others filled."""

    purpose: Hashable
    given: slice
    filled: slice


class Program(NamedTuple):
    """A finished tape. Its inputs are its first cells, and its last stop gives its results."""

    code: Int[np.ndarray, " length"]
    size: int
    constant_cells: Int[np.ndarray, " constants"]
    constants: Float[np.ndarray, " constants"]
    # By the place in the code that follows them.
    stops: dict[int, Stop]

    def play(
        self,
        player: Player,
        inputs: Float[np.ndarray, " inputs"],
        serve: Callable[[Hashable, Float[np.ndarray, " given"]], Float[np.ndarray, " filled"]],
    ) -> Float[np.ndarray, " results"]:
        """The results. `serve` answers each stop on the way."""
        memory, place = np.empty(self.size), 0
        memory[: len(inputs)], memory[self.constant_cells] = inputs, self.constants
        where = self.code.ctypes.data, len(self.code), memory.ctypes.data, self.size
        while (place := player(*where, place)) != len(self.code):
            if place not in self.stops:
                raise RuntimeError("the kernel refused a tape, which is a fault in jaxsimplex")
            purpose, given, filled = self.stops[place]
            memory[filled] = serve(purpose, memory[given])
        return memory[self.stops[place].given].copy()


class Tape:
    """A tape that is being written. An array of cell numbers stands for an array of values."""

    def __init__(self) -> None:
        self.size, self.place = 0, 0
        self._code: list[Cells] = []
        self._constants: dict[bytes, Cells] = {}
        self._stops: dict[int, Stop] = {}

    def fresh(self, shape: Shape) -> Cells:
        """Consecutive cells that nothing else uses."""
        first, self.size = self.size, self.size + math.prod(shape)
        return np.arange(first, self.size, dtype=np.int32).reshape(shape)

    def constant(self, value: np.ndarray) -> Cells:
        """`value` is float64 or int64."""
        if (key := value.tobytes()) not in self._constants:
            self._constants[key] = self.fresh((value.size,))
        return self._constants[key].reshape(value.shape)

    def _append(self, operation: str, count: int, first: int, operands: int = 0) -> Cells:
        instruction = np.empty(3 + operands * count, np.int32)
        instruction[:3] = OPERATIONS[operation], count, first
        self._code.append(instruction)
        self.place += len(instruction)
        return instruction

    def write(self, operation: str, results: Cells, *operands: Cells) -> Cells:
        """The results must be consecutive, and the operands broadcast to their shape."""
        if results.size:
            instruction = self._append(operation, results.size, results.item(0), len(operands))
            table = instruction[3:].reshape(*results.shape, len(operands))
            for column, cells in enumerate(operands):
                table[..., column] = cells
        return results

    def apply(self, operation: str, *operands: Cells) -> Cells:
        return self.write(operation, self.fresh(np.broadcast(*operands).shape), *operands)

    def accumulate(self, operation: str, terms: Cells) -> Cells:
        """The running results along the first axis."""
        results = self.fresh(terms.shape)
        self.write("copy", results[:1], terms[:1])
        self.write(operation, results[1:], results[:-1], terms[1:])
        return results

    def gathered(self, parts: Sequence[Cells]) -> Cells:
        """Consecutive copies of them all."""
        return self.apply("copy", np.concatenate(parts, axis=None))

    def repeat(self, going: Callable[[], Cells], advance: Callable[[], object]) -> None:
        """A loop of what `advance` writes, while the cell that `going` computes is true."""
        start = self.place
        leave = self._append("jump_unless", 0, going().item())
        advance()
        self._append("jump_unless", start, self.constant(np.zeros((), np.int64)).item())
        leave[1] = self.place

    def stop(self, purpose: Hashable, given: Sequence[Cells], filled: Shape) -> Cells:
        first = self.size
        self.gathered(given)
        middle, results = self.size, self.fresh(filled)
        self._append("stop", 0, 0)
        self._stops[self.place] = Stop(purpose, slice(first, middle), slice(middle, self.size))
        return results

    def finished(self, results: Sequence[Cells]) -> Program:
        self.stop(None, results, (0,))
        cells = np.concatenate([np.zeros(0, np.intp), *self._constants.values()])
        constants = np.frombuffer(b"".join(self._constants))
        return Program(np.concatenate(self._code), self.size, cells, constants, self._stops)
