"""The tables of some contracts that share a plan. Arrays have the contracts on their last axis, or one for all."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ...scheme.lattice import Program
from ...support.checks import Array

_EVERY_ROW = slice(None)


class _Part(NamedTuple):
    """Entries that differ among the contracts."""

    places: Array
    rows: Array  # of each one's values
    values: Array


def of_some(values: Array, contracts: Array) -> Array:
    """Those contracts' own. Their numbers are in order."""
    return values if values.shape[-1] in (1, len(contracts)) else values.take(contracts, axis=-1)


class Numbers:
    """What all share is held once."""

    def __init__(self, shared: Array) -> None:
        self.shared, self._parts = shared, dict[Hashable, _Part]()

    def copy(self, more: Array | None = None) -> "Numbers":
        """Perhaps with more entries, which all share."""
        numbers = Numbers(self.shared.copy() if more is None else np.append(self.shared, more))
        numbers._parts = dict(self._parts)
        return numbers

    def put(self, name: Hashable, places: Array | slice, values: Array, rows: Array | slice = _EVERY_ROW) -> None:
        """Each place takes one of the rows. They replace any that were put under that name."""
        if values.shape[1] == 1:
            self.shared[places] = values[rows, 0]
        else:
            self._parts[name] = _Part(np.r_[places], np.arange(len(values))[rows], values)

    def program(self, code: Array, contracts: Array, slopes: bool = False) -> Program:
        """Of some of them, in order."""
        size, count = len(self.shared), len(contracts)
        if count == 1:
            table = self.shared.copy() if self._parts else self.shared
            for part in self._parts.values():
                table[part.places] = part.values[part.rows, contracts[0]]
            return Program(code, table, slopes)
        variation = np.empty(size + count * sum(len(part.values) for part in self._parts.values()))
        rows, own, first = variation[:size], variation[size:].reshape(-1, count), 0
        rows[:] = -1
        for part in self._parts.values():
            rows[part.places], end = first + part.rows, first + len(part.values)
            own[first:end], first = of_some(part.values, contracts), end
        return Program(code, self.shared, slopes, count, variation)

    def effect(self, base: "Numbers", slopes: Array) -> Array:
        """Of their changes from the base's, to first order. `slopes` has a row for each contract."""
        # Not by BLAS, whose threads take longer to wake than this takes.
        effect = np.einsum("ci,i->c", slopes, self.shared - base.shared)
        for name, part in self._parts.items():
            if part is not base._parts[name]:
                changes = (part.values - base._parts[name].values)[part.rows]
                effect += np.einsum("ci,ic->c", slopes[:, part.places], changes)
        return np.asarray(effect)
