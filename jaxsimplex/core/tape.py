"""A tape: a list of instructions on numbered cells, which the native kernel can play.

NumPy takes about a microsecond for an operation on a few numbers, and a tape a few nanoseconds.
`symbols.py` records ordinary NumPy code onto one. A cell holds a float64, or an int64 for an
integer or a boolean. `linalg/native/cpu/tape.h` describes the instructions.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .allocation import shared_cells

if TYPE_CHECKING:
    from jaxtyping import Float, Int

    from .typing import Shape

    Cells = Int[np.ndarray, "..."]
    # The addresses and lengths of the code and of the memory, and the place to start from.
    Player = Callable[[int, int, int, int, int], int]

# In the order of `Operation` in tape.h. From "add" on they have the names of NumPy's functions.
_NAMES = """stop jump_unless copy where multiply_add to_double to_whole to_single
    whole_add whole_subtract and or shift_right
    add subtract multiply divide remainder power hypot copysign
    maximum minimum fmax fmin less less_equal equal not_equal
    absolute sign sqrt cbrt log log2 log10 exp2 floor ceil rint"""
OPERATIONS = {name: number for number, name in enumerate(_NAMES.split())}

# The words of an instruction before its operands.
_HEAD = 3


class Stop(NamedTuple):
    """A place where the tape hands some cells to Python, and gets others filled."""

    purpose: Hashable
    given: slice
    filled: slice


class Program(NamedTuple):
    """A finished tape. Its first cells are its inputs, and the next are its constants."""

    code: Int[np.ndarray, " length"]
    size: int
    constants: Float[np.ndarray, " constants"]
    # By the place in the code that follows them. The last one gives the results.
    stops: dict[int, Stop]

    @property
    def results(self) -> slice:
        return self.stops[len(self.code)].given

    def play(
        self,
        player: Player,
        inputs: Float[np.ndarray, " inputs"],
        serve: Callable[[Hashable, Float[np.ndarray, " given"]], Float[np.ndarray, " filled"]],
    ) -> Float[np.ndarray, " results"]:
        """The results. `serve` answers each stop on the way."""
        memory, place, count = np.empty(self.size), 0, len(inputs)
        memory[:count], memory[count : count + len(self.constants)] = inputs, self.constants
        where = self.code.ctypes.data, len(self.code), memory.ctypes.data, self.size
        while (place := player(*where, place)) != len(self.code):
            if place not in self.stops:
                raise RuntimeError("the kernel refused a tape, which is a fault in jaxsimplex")
            purpose, given, filled = self.stops[place]
            memory[filled] = serve(purpose, memory[given])
        return memory[self.results].copy()


class Tape:
    """A tape that is being written. An array of cell numbers stands for an array of values."""

    def __init__(self, inputs: int) -> None:
        # The instructions, and the cells that each reads or writes.
        self._code: list[Cells] = []
        self._touched: list[Cells] = []
        self._edges, self._place = [0], 0
        self._constants: dict[bytes, Cells] = {}
        self._computed: dict[Hashable, Cells] = {}
        self._stops: dict[int, tuple[Hashable, Cells, Cells]] = {}
        # The first and the last instruction of each loop, the inner ones first.
        self._loops: list[tuple[int, int]] = []
        self.inputs = self.fresh((inputs,))

    def fresh(self, shape: Shape) -> Cells:
        """A block of consecutive cells that nothing else uses."""
        self._edges.append(self._edges[-1] + math.prod(shape))
        return np.arange(*self._edges[-2:], dtype=np.int32).reshape(shape)

    def constant(self, value: np.ndarray) -> Cells:
        """`value` is float64 or int64."""
        if (key := value.tobytes()) not in self._constants:
            self._constants[key] = self.fresh((value.size,))
        return self._constants[key].reshape(value.shape)

    def _append(self, operation: str, count: int, first: int, operands: int = 0) -> Cells:
        instruction = np.empty(_HEAD + operands * count, np.int32)
        instruction[:_HEAD] = OPERATIONS[operation], count, first
        self._code.append(instruction)
        self._touched.append(instruction[_HEAD - 1 :])
        self._place += len(instruction)
        return instruction

    def write(self, operation: str, results: Cells, *operands: Cells) -> Cells:
        """The results must be consecutive, and the operands broadcast to their shape."""
        if results.size:
            instruction = self._append(operation, results.size, results.item(0), len(operands))
            table = instruction[_HEAD:].reshape(*results.shape, len(operands))
            for column, cells in enumerate(operands):
                table[..., column] = cells
        return results

    def apply(self, operation: str, *operands: Cells) -> Cells:
        """The results' cells, which are those of an earlier instruction if it was the same."""
        key = operation, *[(cells.shape, cells.tobytes()) for cells in operands]
        if key not in self._computed:
            results = self.fresh(np.broadcast(*operands).shape)
            self._computed[key] = self.write(operation, results, *operands)
        return self._computed[key]

    def accumulate(self, operation: str, terms: Cells) -> Cells:
        """The running results along the first axis."""
        results = self.fresh(terms.shape)
        self.write("copy", results[:1], terms[:1])
        self.write(operation, results[1:], results[:-1], terms[1:])
        return results

    def gathered(self, parts: Sequence[Cells]) -> Cells:
        """Consecutive copies of them all."""
        cells = np.concatenate(parts, axis=None)
        return self.write("copy", self.fresh(cells.shape), cells)

    @contextlib.contextmanager
    def only_if(self, flag: Cells) -> Iterator[None]:
        """What is written inside is skipped unless this cell is true."""
        jump, before = self._append("jump_unless", 0, flag.item()), dict(self._computed)
        yield
        jump[1], self._computed = self._place, before

    def repeat(self, going: Callable[[], Cells], advance: Callable[[], object]) -> None:
        """A loop of what `advance` writes, while the cell that `going` computes is true."""
        start, first = self._place, len(self._code)
        with self.only_if(going()):
            advance()
            self._append("jump_unless", start, self.constant(np.zeros((), np.int64)).item())
        self._loops.append((first, len(self._code) - 1))

    def stop(self, purpose: Hashable, given: Sequence[Cells], filled: Shape) -> Cells:
        cells, results = self.gathered(given), self.fresh(filled)
        self._append("stop", 0, 0)
        self._touched[-1] = np.concatenate([cells, results], axis=None)
        self._stops[self._place] = purpose, cells, results.ravel()
        return results

    def finished(self, results: Sequence[Cells]) -> Program:
        """The program, in which blocks that are not needed at the same time share their cells."""
        self.stop(None, results, (0,))
        kept = np.concatenate([self.inputs, *self._constants.values()])
        moved = shared_cells(np.array(self._edges), kept, self._touched, self._loops)
        for instruction in self._code:
            instruction[_HEAD - 1 :] = moved[instruction[_HEAD - 1 :]]

        def span(cells: Cells) -> slice:
            first = moved[cells[0]].item() if cells.size else 0
            return slice(first, first + cells.size)

        stops = {at: Stop(why, *map(span, cells)) for at, (why, *cells) in self._stops.items()}
        constants = np.frombuffer(b"".join(self._constants))
        return Program(np.concatenate(self._code), moved.max().item() + 1, constants, stops)
