"""Reusing a tape's cells, so that its memory stays in the processor's cache."""

from __future__ import annotations

import collections
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Int


def shared_cells(
    edges: Int[np.ndarray, " edges"],
    kept: Int[np.ndarray, " kept"],
    touched: Sequence[Int[np.ndarray, " _"]],
    loops: Sequence[tuple[int, int]],
) -> Int[np.ndarray, " cells"]:
    """Each cell's new number. A block takes the place of one of its size that is no longer needed.

    `edges` divide the cells into blocks, and the `kept` cells go first and are never reused.
    `touched` has the cells of each instruction. `loops` has each loop's first and last instruction,
    for the inner loops first.
    """
    sizes = np.diff(edges)
    owner = np.repeat(np.arange(len(sizes)), sizes)
    blocks = owner[np.concatenate(touched)]
    times = np.repeat(np.arange(len(touched)), list(map(len, touched)))
    first, last = np.full(len(sizes), len(touched)), np.full(len(sizes), -1)
    np.minimum.at(first, blocks, times)
    np.maximum.at(last, blocks, times)
    for start, end in loops:
        # What a loop takes from before it is needed in every pass.
        last[(first < start) & (start <= last) & (last < end)] = end
    last[owner[kept]] = -1

    # At one instruction, blocks are taken before any is freed.
    used = np.flatnonzero(last >= 0)
    events = np.argsort(np.concatenate([2 * first[used], 2 * last[used] + 1]), kind="stable")
    free: dict[int, list[int]] = collections.defaultdict(list)
    starts, end, lengths = [0] * len(sizes), len(kept), sizes.tolist()
    for block, ends in zip(np.tile(used, 2)[events].tolist(), events >= len(used), strict=True):
        spare = free[lengths[block]]
        if ends:
            spare.append(starts[block])
        elif spare:
            starts[block] = spare.pop()
        else:
            starts[block], end = end, end + lengths[block]
    moved = np.arange(edges[-1]) + (starts - edges[:-1])[owner]
    moved[kept] = np.arange(len(kept))
    return moved
