"""The march's adjoint: its operations in reverse, from today on, which give the price's slope in all of its table.

What it carries is the price's slope in each value, which is the chance of each node unless someone has a choice. The
march back saves the values that arrive at each stop, and the rules there are worked out again from those.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from ...scheme.declarations import FIRST_DIFFERENCE, PassKind
from ...scheme.lattice import Program
from ...support.checks import Array
from .lines import Box, Lines
from .operations import Kind, Operation, Operations
from .passes import ALONE, Assembler, Work, march_back, plain
from .table import FAR, NONE

_MOTIONS = (Kind.DRIFT, Kind.DIFFUSE, Kind.WIDEN)
_REACH = len(FIRST_DIFFERENCE)


def adjoint_program(assembler: Assembler, operations: Operations, weights: Array, factors: Sequence[float]) -> Program:
    """The price is read with a table of `weights` along each axis, from each of the operations' reads by its factor."""
    arrivals = {
        value: operation.step
        for operation in operations
        if operation.kind not in (Kind.DRIFT, Kind.WIDEN)
        for value in operation.inputs
        if operations[value].kind in _MOTIONS
    }
    forward = _Forward(assembler, operations, march_back(assembler, operations, arrivals.items()))
    first, (assets, pitch) = assembler.table.size, weights.shape
    axes = [number for k in range(assets) for number in (-FAR, FAR, first + k * pitch)]
    for number, value in enumerate(operations.reads):
        forward.seed(value, first + weights.size + number * (1 + len(axes)))
    forward.march()
    seeds = [[factor, *axes] for factor in factors]
    return assembler.program(slopes=True)._replace(
        table=np.concatenate([assembler.table.numbers, weights, seeds], axis=None)
    )


class _Forward:
    """Chances must be zero outside their lines. So they have grids of their own, which are cleared for other lines."""

    def __init__(self, assembler: Assembler, operations: Operations, tape: dict[int, int]) -> None:
        self._assembler, self._operations, self._tape, self._layout = assembler, operations, tape, assembler.layout
        self._values = {NONE: NONE}  # the grids of those that this step has needed
        self._masks: list[int] = []
        # The terms whose sum is the price's slope in each value, and how many such terms need each grid.
        self._owed: dict[int, list[tuple[int, int, int]]] = defaultdict(list)
        self._holders = Counter[tuple[Box, int]]()
        self._free: dict[Box, list[int]] = defaultdict(list)
        self._written_on: dict[tuple[Box, int], Lines] = {}
        self._step = 0

    def seed(self, value: int, record: int) -> None:
        self._owed[value].append((record, NONE, NONE))

    def march(self) -> None:
        for number in range(len(self._operations) - 1, -1, -1):
            operation = self._operations[number]
            if operation.step != self._step:
                self._leave_step()
                self._step = operation.step
            if not self._owed.get(number):
                continue
            self._assembler.at(self._step - (operation.kind is Kind.WIDEN))
            chances = self._summed(number)
            if operation.kind is Kind.DIFFUSE:
                self._diffuse(operation, chances)
            elif operation.kind is Kind.DRIFT:
                self._drift(number, chances)
            elif operation.kind is Kind.WIDEN:
                self._narrow(operation, chances)
            else:
                self._rule(operation, chances)

    def _leave_step(self) -> None:
        assembler = self._assembler
        assembler.at(self._step)
        for value in [
            value for value, terms in self._owed.items() if terms and self._operations[value].step != self._step
        ]:
            self._owed[value] = [(self._operations.unit, self._summed(value), NONE)]
        for grid in {*self._values.values(), *self._masks} - {NONE}:
            assembler.release(assembler.box, grid)
        self._values, self._masks = {NONE: NONE}, []

    def _diffuse(self, operation: Operation, chances: int) -> None:
        assembler = self._assembler
        for work in assembler.filters(self._step):
            chances = self._passed(chances, work)
        value = self._value(operation.source)
        for data, stride in assembler.directions(self._step):
            assembler.emit(chances, value, plain(PassKind.FILTER_SLOPE, data, _REACH * stride, 1, stride))
        self._owed[operation.source].append((self._operations.unit, chances, NONE))

    def _drift(self, number: int, chances: int) -> None:
        assembler, value, strides = self._assembler, self._value(number), self._assembler.box.strides.tolist()
        for axis, data, _, _ in assembler.moved[self._step]:
            reach, stride = _REACH * abs(strides[axis]), strides[axis]
            assembler.emit(chances, value, plain(PassKind.MOVE_SLOPES, data, reach, self._layout.pitch, stride, axis))
        written, works = zip(*assembler.moves(self._step, PassKind.TRANSPOSED_MOVE), strict=True)
        for lines, work in zip([self._layout.lines[self._step + 1], *written][-2::-1], works[::-1], strict=True):
            assembler.on(assembler.box, lines)
            chances = self._passed(chances, work)
        self._owed[self._operations[number].source].append((self._operations.unit, chances, NONE))

    def _narrow(self, operation: Operation, chances: int) -> None:
        assembler = self._assembler
        assembler.on(assembler.box, self._layout.lines[self._step])
        place = assembler.saved(chances)
        self._let_go(chances)
        assembler.at(self._step)
        chances = assembler.emit(self._new_grid(), place, plain(PassKind.LOAD, reach=ALONE))
        self._owed[operation.source].append((self._operations.unit, chances, NONE))

    def _rule(self, operation: Operation, chances: int) -> None:
        assembler, unit = self._assembler, self._operations.unit
        if operation.kind is Kind.PLANE:
            cells = self._layout.assets * self._layout.pitch
            assembler.emit(chances, NONE, plain(PassKind.PLANE_SLOPES, operation.data, scratch=cells))
        elif operation.kind is Kind.RAMP:
            # The best choice does not change with a tiny move, to first order. So only where it is made matters.
            gain, work = (
                self._value(operation.source),
                assembler.ramp(PassKind.STEP, operation.data + 1 + self._layout.assets),
            )
            self._masks.append(assembler.emit(assembler.new_grid(), gain, work))
            self._owe(operation.source, unit, chances, self._masks[-1])
        else:
            terms = [(record, self._value(a), self._value(b)) for record, a, b in operation.terms if record != unit]
            if terms:
                assembler.emit(chances, NONE, assembler.sum_of(terms, PassKind.SUM_SLOPES))
            for record, one, other in operation.terms:
                for own, factor in ((one, other), (other, one)):
                    if own != NONE:
                        self._owe(own, record, chances, self._value(factor))
        self._let_go(chances)

    def _value(self, number: int) -> int:
        assembler = self._assembler
        if number not in self._values and number in self._tape:
            self._values[number] = assembler.emit(assembler.new_grid(), self._tape[number], plain(PassKind.LOAD))
        elif number not in self._values:
            self._values[number] = assembler.rule(self._operations[number], self._value)
        return self._values[number]

    def _owe(self, value: int, record: int, chances: int, factor: int) -> None:
        self._owed[value].append((record, chances, factor))
        self._holders[self._assembler.box, chances] += 1

    def _summed(self, value: int) -> int:
        """The grid of the price's slope in a value, which the caller now holds."""
        terms = self._owed.pop(value)
        if len(terms) == 1 and terms[0][0] == self._operations.unit and terms[0][2] == NONE:
            return terms[0][1]
        grid = self._assembler.emit(self._new_grid(), NONE, self._assembler.sum_of(terms))
        for _, chances, _ in terms:
            self._let_go(chances)
        return grid

    def _passed(self, chances: int, work: Work) -> int:
        grid = self._assembler.emit(self._new_grid(), chances, work)
        self._let_go(chances)
        return grid

    def _new_grid(self) -> int:
        assembler = self._assembler
        box, lines = assembler.box, assembler.lines
        grid = self._free[box].pop() if self._free[box] else assembler.fresh_grid()
        if (earlier := self._written_on.get((box, grid), lines)) is not lines:
            assembler.on(box, earlier)
            assembler.emit(grid, NONE, assembler.sum_of([]))
            assembler.on(box, lines)
        self._written_on[box, grid], self._holders[box, grid] = lines, 1
        return grid

    def _let_go(self, grid: int) -> None:
        box = self._assembler.box
        self._holders[box, grid] -= 1
        if grid != NONE and not self._holders[box, grid]:
            self._free[box].append(grid)
