"""Programs as the tables of doubles that the kernels read. declarations.py has their instructions."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...support.checks import Array
from ...support.lanes import Lanes
from .. import declarations
from ..declarations import Instruction, Numbers, Run

_RECORDS = {kind: getattr(declarations, kind.name.title()) for kind in Instruction}
# For each record: its kind, and whether it ends in a list.
_LAYOUTS = {record: (float(kind), Numbers in record.__annotations__.values()) for kind, record in _RECORDS.items()}


class Launch(NamedTuple):
    """Runs that are all read at the same points. Those come first in `table`, and the programs after them."""

    dimensions: int
    runs: Array  # a row for each Run
    table: Array
    points: int
    updates: Array  # roughly how many times each run steps a node

    @property
    def output_shape(self) -> tuple[int, int, int]:
        """The last axis has the value, the gradient and the upper Hessian in y."""
        return len(self.runs), self.points, (self.dimensions + 1) * (self.dimensions + 2) // 2

    @property
    def columns(self) -> Any:
        """A Run whose every field has all the runs'."""
        return Run._make(self.runs.T)

    def each_run(self) -> Iterator[Run]:
        for row in self.runs.tolist():
            yield Run._make(kind(number) for kind, number in zip(Run.__annotations__.values(), row, strict=True))

    def part(self, rows: slice | Array) -> "Launch":
        return self._replace(runs=self.runs[rows], updates=self.updates[rows])

    def in_turn(self, turn: int, turns: int) -> Array:
        """The runs, for one of the launches that share their steps."""
        runs = self.runs.copy()
        runs[:, Run._fields.index("turn")], runs[:, Run._fields.index("turns")] = turn, turns
        return runs


class Programs:
    """Those of some contracts, which differ at most where their numbers are Lanes."""

    def __init__(self, numbers: list[Any]) -> None:
        self.length, self.differ = len(numbers), Lanes in map(type, numbers)
        self._places = [place for place, each in enumerate(numbers) if type(each) is Lanes] if self.differ else []
        distinct = {id(numbers[place]): numbers[place].values for place in self._places}
        columns = {key: column for column, key in enumerate(distinct)}
        self._columns = [columns[id(numbers[place])] for place in self._places]
        self._own = np.column_stack([*distinct.values()]) if self.differ else np.empty(0)
        self._shared = np.array(
            [0 if type(each) is Lanes else each for each in numbers] if self.differ else numbers, float
        )

    def write(self, contracts: Array, table: Array) -> None:
        rows = table.reshape(len(contracts), self.length)
        rows[:] = self._shared
        if self.differ:
            rows[:, self._places] = self._own[contracts].take(self._columns, axis=1)


def encoded(instruction: Any) -> tuple[float, ...]:
    kind, listed = _LAYOUTS[type(instruction)]
    numbers = (*instruction[:-1], *instruction[-1]) if listed else instruction
    return kind, len(numbers), *numbers


def decoded(table: Array, run: Run) -> Iterator[Any]:
    at = run.first
    while at < run.end:
        record, size = _RECORDS[Instruction(int(table[at]))], int(table[at + 1])
        numbers = table[at + 2 : at + 2 + size].tolist()
        fields = record.__annotations__.values()
        yield record(*(tuple(numbers[n:]) if kind == Numbers else kind(numbers[n]) for n, kind in enumerate(fields)))
        at += 2 + size
