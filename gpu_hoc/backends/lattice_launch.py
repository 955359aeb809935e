"""How lattice marches share a GPU: many in a launch, each with blocks in proportion to its work. Needs no CuPy."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..scheme.declarations import LATTICE_BLOCKS, LatticeShare
from ..scheme.lattice import Program
from ..support.checks import Array
from .launch import Limits

# A block joins a march only for this many nodes a thread, in its widest pass.
_NODES_PER_THREAD = 2
# A pass's barriers take as long as this many updates by each thread.
_BARRIERS = 8


def in_groups(programs: Sequence[Program], limits: Limits) -> Iterator[Sequence[Program]]:
    """Whose workspaces fit together, and whose blocks can all be resident."""
    first, room = 0, limits.work_bytes
    for number, program in enumerate(programs):
        if number > first and (program.bytes_needed > room or number - first == LATTICE_BLOCKS * limits.processors):
            yield programs[first:number]
            first, room = number, limits.work_bytes
        room -= program.bytes_needed
    if programs:
        yield programs[first:]


class Group:
    """Marches that run side by side. Their workspace lasts from launch to launch, so each goes on where it stopped."""

    def __init__(self, programs: Sequence[Program], limits: Limits) -> None:
        self._programs, self._limits, self.blocks = programs, limits, _blocks(programs, limits)
        # Bumped markets share their code.
        self.inputs = list({id(part): part for each in programs for part in (each.code, each.table)}.values())
        starts = dict(zip(map(id, self.inputs), _starts(list(map(len, self.inputs))), strict=False))
        *works, self.work_size = _starts([each.shape.grids + -(-each.shape.scratch // 8) * 8 for each in programs])
        self.outs = _starts([each.outputs for each in programs])
        each = zip(programs, works, self.outs, strict=False)
        self._places = [(starts[id(program.code)], starts[id(program.table)], work, out) for program, work, out in each]

    def launches(self) -> Iterator[Array]:
        """For each: the march of every block, and then a LatticeShare for every march. A pass is never cut."""
        costs = [
            np.cumsum(program.nodes / blocks + _BARRIERS * self._limits.threads)
            // (self._limits.updates / LATTICE_BLOCKS)
            for program, blocks in zip(self._programs, self.blocks, strict=True)
        ]
        for turn in np.unique(np.concatenate(costs)):
            each = zip(_starts(self.blocks), self.blocks, costs, self._places, strict=False)
            shares = [
                LatticeShare(first, blocks, own.searchsorted(turn), own.searchsorted(turn, "right"), *places)
                for first, blocks, own, places in each
            ]
            yield np.concatenate([np.repeat(np.arange(len(shares)), self.blocks), shares], axis=None, dtype=np.float64)


def _blocks(programs: Sequence[Program], limits: Limits) -> list[int]:
    """Each further block goes to the march whose blocks have the most work."""
    work = np.array([program.nodes.sum() for program in programs])
    most = np.array([program.nodes.max() for program in programs]) // (_NODES_PER_THREAD * limits.threads)
    blocks = np.ones(len(programs), dtype=int)
    for _ in range(LATTICE_BLOCKS * limits.processors - len(programs)):
        if (wanted := work / blocks * (blocks < most)).any():
            blocks[wanted.argmax()] += 1
    return list(blocks.tolist())


def _starts(sizes: Sequence[int]) -> list[int]:
    """And then the end."""
    return list(np.cumsum([0, *sizes]).tolist())
