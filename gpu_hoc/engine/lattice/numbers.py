"""The tables of some contracts that share a plan. Arrays have the contracts on their last axis, or one for all.

Most entries are linear in a few of a contract's numbers, such as the logs of its levels. Only those numbers are held
for each contract, and the kernel works out its table.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ...scheme.declarations import LATTICE_MULTIPLES
from ...scheme.lattice import Program
from ...support.checks import Array


class Multiple(NamedTuple):
    """For each of some entries: a scale, times one row of values."""

    values: Array  # with a column for each of the family's contracts, or for each of those at hand, or one for all
    rows: Array | slice | int = slice(None)
    scales: Array | float = 1.0


class _Part(NamedTuple):
    """Entries that differ among the contracts."""

    places: Array
    multiples: list[Multiple]


def of_some(values: Array, contracts: Array) -> Array:
    """Those contracts' own. Their numbers are in order."""
    return values if values.shape[-1] in (1, len(contracts)) else values.take(contracts, axis=-1)


class Numbers:
    """Of those `contracts` of a family. Each one's table is `shared`, plus multiples of its own values."""

    def __init__(self, shared: Array, contracts: Array) -> None:
        self.shared, self._contracts, self._parts = shared, contracts, dict[Hashable, _Part]()

    def copy(self, more: Array | None = None) -> "Numbers":
        """Perhaps with more entries."""
        numbers = Numbers(self.shared.copy() if more is None else np.append(self.shared, more), self._contracts)
        numbers._parts = dict(self._parts)
        return numbers

    def put(self, name: Hashable, places: Array | slice, *multiples: Multiple, offsets: Array | float = 0.0) -> None:
        """Their sum, in the place of any that was put under that name."""
        own = [each for each in multiples if each.values.shape[1] > 1]
        for each in multiples:
            if each.values.shape[1] == 1:
                offsets = offsets + each.scales * each.values[each.rows, 0]
        self.shared[places] = offsets
        self._parts.pop(name, None)
        if own:
            self._parts[name] = _Part(np.r_[places], own)

    def program(self, code: Array, some: Array, slopes: bool = False) -> Program:
        """Of some of the contracts at hand, in order."""
        if not self._parts and len(some) == 1:
            return Program(code, self.shared, slopes)
        every = {id(each.values): each.values for part in self._parts.values() for each in part.multiples}
        *starts, height = np.cumsum([0, *map(len, every.values())]).tolist()
        firsts, head = dict(zip(every, starts, strict=True)), 2 * LATTICE_MULTIPLES * len(self.shared)
        variation = np.empty(head + height * len(some))
        entries, own = variation[:head].reshape(-1, LATTICE_MULTIPLES, 2), variation[head:].reshape(-1, len(some))
        entries[:] = -1, 0
        for places, multiples in self._parts.values():
            for number, (values, rows, scales) in enumerate(multiples):
                entries[places, number, 0] = firsts[id(values)] + np.arange(len(values))[rows]
                entries[places, number, 1] = scales
        for key, values in every.items():
            own[firsts[key] :][: len(values)] = self._of_some(values, some)
        program = Program(code, self.shared, slopes, len(some), variation)
        return program.of_one(0) if len(some) == 1 else program

    def effect(self, base: "Numbers", slopes: Array) -> Array:
        """Of their changes from the base's, to first order. `slopes` has a row for each contract."""
        # Not by BLAS, whose threads take longer to wake than this takes.
        effect = np.einsum("ci,i->c", slopes, self.shared - base.shared)
        for one, other, sign in ((self, base, 1), (base, self, -1)):
            for name, part in one._parts.items():
                for values, rows, scales in part.multiples if part is not other._parts.get(name) else ():
                    own = np.atleast_2d(of_some(values, self._contracts)[rows])
                    effect += sign * np.einsum("ci,ic->c", slopes[:, part.places] * scales, own)
        return np.asarray(effect)

    def _of_some(self, values: Array, some: Array) -> Array:
        return of_some(values, some if values.shape[1] == len(self._contracts) else self._contracts[some])
