"""The march's adjoint: its steps in reverse, from today on, which give the price's slope in all of its table.

What it carries is the price's slope in each value, which is the chance of each node unless someone has a choice. The
march back saves the values that arrive at each stop, and the rules there are worked out again from those.
"""

import functools
from collections import defaultdict

from ...scheme.declarations import PassKind
from .blocks import BLOCKS_KEPT, Block, Grids, Motion, Writer
from .operations import NONE, UNIT, Operation, Operations, Smoothing, Terms
from .strips import AFTER_A_MOVE, BEFORE_MOVES


@functools.lru_cache(BLOCKS_KEPT)
def seeding(count: int, values: tuple[int, ...]) -> Block:
    """The chances today of each of `count` values. The slots that read those have the records after the unit's."""
    writer, grids = Writer(()), list[int]()
    for value in range(count):
        terms = [(UNIT - 1 - place, NONE, NONE) for place, own in enumerate(values) if own == value]
        grids.append(writer.emit(PassKind.SUM, writer.new_grid(), terms=terms) if terms else NONE)
    return writer.block(grids)


@functools.lru_cache(BLOCKS_KEPT)
def step_forward(operations: Operations, held: Grids, motion: Motion, directions: int) -> Block:
    """From the chances of the step's results to those of its arrivals. A value that does not matter has none."""
    step = _Step(operations, held)
    for value, chances in zip(operations.results, held, strict=True):
        if chances != NONE:
            step.diffuse(value, chances, motion, directions)
    for value in reversed(operations.made):
        step.apply(value)
    return step.block([step.drift(value, motion) for value in range(operations.arrivals)])


class _Step(Writer):
    def __init__(self, operations: Operations, held: Grids) -> None:
        super().__init__(held)
        self._operations = operations
        self._values = {NONE: NONE}  # the grids of those that have been needed
        self._owed: dict[int, Terms] = defaultdict(list)  # whose sum is the price's slope in each value

    def diffuse(self, value: int, chances: int, motion: Motion, directions: int) -> None:
        chances, grid = self.diffused(chances, motion), self._value(value)
        for index in range(directions):
            self.emit(PassKind.FILTER_SLOPE, chances, grid, index)
        self._owed[value].append((UNIT, chances, NONE))

    def apply(self, value: int) -> None:
        if not self._owed[value]:
            return
        operation, chances = self._operations.made[value], self._summed(value)
        if operation.kind is PassKind.PLANE:
            self.emit(PassKind.PLANE_SLOPES, chances, index=operation.number)
        elif operation.kind is PassKind.RAMP:
            # The best choice does not change with a tiny move, to first order. So only where it is made matters.
            gain, smoothing = self._value(operation.source), operation.number and Smoothing.STEP
            self._owe(operation.source, UNIT, chances, self.emit(PassKind.STEP, self.new_grid(), gain, smoothing))
        else:
            self._through_a_sum(operation, chances)
        self.let_go(chances)

    def drift(self, value: int, motion: Motion) -> int:
        if not self._owed[value]:
            return NONE
        chances = self._summed(value)
        for axis in motion.moved:
            self.emit(PassKind.MOVE_SLOPES, chances, self._value(value), axis)
        # Each is written where the move back read.
        read = [BEFORE_MOVES, *(AFTER_A_MOVE + axis for axis in motion.moved)]
        for axis, strips in reversed(list(zip(motion.moved, read, strict=False))):
            chances = self.passed(chances, PassKind.TRANSPOSED_MOVE, axis, strips)
        return chances

    def _through_a_sum(self, operation: Operation, chances: int) -> None:
        terms = [(record, self._value(a), self._value(b)) for record, a, b in operation.terms if record != UNIT]
        if terms:
            self.emit(PassKind.SUM_SLOPES, chances, terms=terms)
        for record, one, other in operation.terms:
            for own, factor in ((one, other), (other, one)):
                if own != NONE:
                    self._owe(own, record, chances, self._value(factor))

    def _value(self, value: int) -> int:
        if value not in self._values:
            made = self._operations.made.get(value)
            grid = self.rule(made, self._value) if made else self.emit(PassKind.LOAD, self.new_grid(), value)
            self._values[value] = grid
        return self._values[value]

    def _owe(self, value: int, record: int, chances: int, factor: int) -> None:
        self._owed[value].append((record, self.hold(chances), factor))

    def _summed(self, value: int) -> int:
        """The grid of the price's slope in a value, which the caller now holds."""
        terms = self._owed.pop(value)
        if len(terms) == 1 and terms[0][0] == UNIT and terms[0][2] == NONE:
            return terms[0][1]
        grid = self.emit(PassKind.SUM, self.new_grid(), terms=terms)
        for _, chances, _ in terms:
            self.let_go(chances)
        return grid
