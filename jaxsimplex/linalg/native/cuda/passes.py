"""Which builds of the kernel a call launches, and with how much memory.

The easy build solves the sets that are plainly of full rank, and lists the rest. The whole build
then solves those. Each gives a set either one thread or a team of them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .compiler import Program

_WARP = 32
# A set with up to this many entries gets one thread, and a larger one a team.
_MOST_ALONE = 84
# With scratch memory, more threads than this only wait for it.
_MOST_THREADS = 2**15
# Far more than run at once. Each block then takes several sets in turn.
_MOST_BLOCKS = 2**16
# Enough teams to fill a large GPU. More would only take memory, or time to find no hard set.
_FULL_TEAMS = 2**11
_MOST_SCRATCH_BYTES = 2**29
# In the hardware's formats hard sets are rare, and their threads take only this much memory.
_RARE_SCRATCH_BYTES = 2**26
# The kilobytes of fast memory that a team can have for its set, from each architecture on.
_FAST_KILOBYTES = {0: 46, 80: 161, 86: 97, 90: 225, 110: 97}


class Launch(NamedTuple):
    program: Program
    blocks: int
    # The entries of scratch memory for each set that is being worked on, unless it is in registers.
    entries: int = 0

    @property
    def scratch(self) -> int:
        """The entries that XLA must allocate."""
        sets = self.blocks * (1 if self.program.in_teams else _WARP)
        return 0 if self.program.in_fast_memory else sets * self.entries


class Batch(NamedTuple):
    sets: int
    # The entries of each set's matrix and right sides.
    size: int
    dtype: np.dtype
    architectures: tuple[int, ...]

    def in_registers(self, program: Program) -> Launch:
        return Launch(program, min(-(-self.sets // _WARP), _MOST_BLOCKS))

    def in_memory(self, program: Program, entries: int, rare: bool = False) -> Launch:
        """`rare` says that few of the sets will be left for this build."""
        each = entries * self.dtype.itemsize
        if self.size <= _MOST_ALONE:
            room = (_RARE_SCRATCH_BYTES if rare else _MOST_SCRATCH_BYTES) // each
            blocks = -(-min(self.sets, _MOST_THREADS, room) // _WARP)
            return Launch(program, blocks, entries)
        fast = each <= 1024 * min(map(_fast_kilobytes, self.architectures))
        most = _MOST_BLOCKS if fast and not rare else _FULL_TEAMS
        most = most if fast else max(1, min(most, _MOST_SCRATCH_BYTES // each))
        program = program._replace(in_teams=True, in_fast_memory=fast)
        return Launch(program, min(self.sets, most), entries)


def _fast_kilobytes(architecture: int) -> int:
    return _FAST_KILOBYTES[max(x for x in _FAST_KILOBYTES if x <= architecture)]
