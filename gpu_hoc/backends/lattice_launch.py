"""How lattice marches share a GPU: many in a launch, each with blocks in proportion to its work. Needs no CuPy."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..scheme.declarations import LATTICE_BLOCKS, LatticeShare
from ..scheme.lattice import Program
from ..support.checks import Array
from .launch import Limits
from .tasks import lattice_workspace

# A block joins a march only for this many nodes a thread, in its widest pass.
_NODES_PER_THREAD = 2
# A pass's barriers take as long as this many updates by each thread.
_BARRIERS = 8


def in_groups(programs: Sequence[Program], limits: Limits) -> Iterator[list[Program]]:
    """Whose memory fits together. Programs may be cut in pieces."""
    group, room = list[Program](), limits.work_bytes
    for program in programs:
        of_all = (program.code.nbytes + program.variation.nbytes) // program.marches
        first, size = 0, 8 * (lattice_workspace(program, scratch=True) + program.outputs) + of_all
        while first < program.marches:
            if group and size > room:
                yield group
                group, room = [], limits.work_bytes
            count = max(min(program.marches - first, room // size), 1)
            group.append(program.take(first, first + count))
            first, room = first + count, room - count * size
    if group:
        yield group


def joined(programs: Sequence[Program], pieces: Iterator[Array]) -> Iterator[Array]:
    """The results of each program, from those of the pieces that `in_groups` made."""
    for program in programs:
        own = [next(pieces)]
        while sum(map(len, own)) < program.marches:
            own.append(next(pieces))
        yield np.concatenate(own) if len(own) > 1 else own[0]


class Group:
    """Marches that run side by side. Their workspace lasts from launch to launch, so each goes on where it stopped.

    `blocks` has the number of each march's, and `resident` that of a launch. With more marches than those, each block
    takes several in turn.
    """

    def __init__(self, programs: Sequence[Program], limits: Limits) -> None:
        self._programs, self._limits = programs, limits
        counts = [program.marches for program in programs]
        self._of_march = np.arange(len(programs)).repeat(counts)
        self.blocks = _blocks(programs, self._of_march, limits)
        self.resident = min(int(self.blocks.sum()), LATTICE_BLOCKS * limits.processors)
        # Bumped markets share their code.
        inputs = [(each.code, each.table, each.variation) for each in programs]
        self.inputs = list({id(part): part for parts in inputs for part in parts}.values())
        starts = dict(zip(map(id, self.inputs), _starts(list(map(len, self.inputs))), strict=False))

        def of_each(values: Sequence[Any]) -> Array:
            return np.array(values)[self._of_march].T

        works = _starts(of_each([lattice_workspace(each, scratch=True) for each in programs]))
        outs = _starts(of_each([each.outputs for each in programs]))
        self.work_size, self.out_size, self._outs = int(works[-1]), int(outs[-1]), outs[_starts(counts)]
        code, table, variation = of_each([[starts[id(part)] for part in parts] for parts in inputs])
        table_size = of_each([len(each.table) for each in programs])
        self._fields = {
            "first_block": _starts(self.blocks)[:-1] % self.resident,
            "blocks": self.blocks,
            "march": np.arange(len(self.blocks)) - of_each(_starts(counts).tolist()),
            "marches": of_each(counts),
            "table_size": table_size,
            "code": code,
            "table": table,
            "variation": variation,
            "own_table": works[1:] - table_size,
            "work": works[:-1],
            "out": outs[:-1],
        }

    def launches(self) -> Iterator[Array]:
        """For each: the first march of every block, and then a LatticeShare for every march. A pass is never cut."""
        limits, span = self._limits, self.blocks.max() + 1
        most = limits.updates / LATTICE_BLOCKS / math.ceil(len(self.blocks) / self.resident)  # by a block, in one march
        firsts = np.arange(len(self.blocks)).repeat(self.blocks)[: self.resident]
        # Marches of one program that have as many blocks keep in step.
        kinds, kind_of = np.unique(self._of_march * span + self.blocks, return_inverse=True)
        turns = [
            np.cumsum(self._programs[number].nodes / blocks + _BARRIERS * limits.threads) // most
            for number, blocks in zip(*np.divmod(kinds, span), strict=True)
        ]
        for turn in np.unique(np.concatenate(turns)):
            first, end = np.array([own.searchsorted([turn, turn + 1]) for own in turns])[kind_of].T
            fields = self._fields | {"first_pass": first, "end_pass": end}
            shares = np.column_stack([fields[name] for name in LatticeShare._fields])
            yield np.concatenate([firsts, shares], axis=None, dtype=np.float64)

    def results(self, out: Array) -> list[Array]:
        """Of each program."""
        parts = zip(self._programs, np.split(out, self._outs[1:-1]), strict=True)
        return [own.reshape(program.marches, -1) for program, own in parts]


def _blocks(programs: Sequence[Program], of_march: Array, limits: Limits) -> Array:
    """Each further block goes to the march whose blocks have the most work."""
    work, widest = np.array([(program.nodes.sum(), program.nodes.max()) for program in programs])[of_march].T
    most, blocks = widest // (_NODES_PER_THREAD * limits.threads), np.ones(len(of_march), dtype=int)
    if (spare := LATTICE_BLOCKS * limits.processors - len(blocks)) > 0:
        further = np.clip(most - 1, 0, spare).astype(int)
        march = np.arange(len(blocks)).repeat(further)
        so_far = 1 + np.arange(len(march)) - _starts(further)[march]
        blocks += np.bincount(march[np.argsort(-work[march] / so_far, kind="stable")[:spare]], minlength=len(blocks))
    return blocks


def _starts(sizes: Sequence[int] | Array) -> Array:
    """And then the end."""
    return np.append(0, np.cumsum(sizes))
