"""The passes of one step, in outline: with numbered grids, and no sizes or places. Like steps share theirs."""

import functools
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from ...scheme.declarations import PassKind
from ...support.checks import Array
from .operations import NONE, Operation, Operations
from .strips import AFTER_A_MOVE, NEXT_STEPS, OWN

Grids = tuple[int, ...]
BLOCKS_KEPT = 512
# The index of a load that waits for all before it to end, as its tape came from another box.
ACROSS_BOXES = 1


class Outline(NamedTuple):
    """Of a pass. Where one saves, loads or reads, `to` or `source` counts places on the tape or in the results."""

    kind: int
    number: int  # among the step's passes of that kind: a filter's place in their order, a move's axis, and so on
    strips: int  # which of the step's
    to: int
    source: int
    terms: int  # how many


class Motion(NamedTuple):
    """Of one step."""

    filters: int  # how many
    moved: tuple[int, ...]  # the axes that are moved, from the next step's cells


class Block(NamedTuple):
    passes: Array  # a row for each Outline
    terms: Array  # a row for each: its record and its two grids
    grids: int  # how many it needs
    left: Grids  # that hold its results


class Writer:
    """A grid is free once all that hold it have let go."""

    def __init__(self, held: Iterable[int]) -> None:
        self._passes: list[Outline] = []
        self._terms: list[tuple[int, int, int]] = []
        self._holders = Counter(held)

    def block(self, left: Iterable[int]) -> Block:
        passes = np.array(self._passes, dtype=int).reshape(-1, len(Outline._fields))
        terms = np.array(self._terms, dtype=int).reshape(-1, 3)
        return Block(passes, terms, max(self._holders, default=NONE) + 1, tuple(left))

    def emit(
        self,
        kind: PassKind,
        to: int,
        source: int = NONE,
        index: int = 0,
        strips: int = OWN,
        terms: Sequence[tuple[int, int, int]] = (),
    ) -> int:
        self._passes.append(Outline(kind, index, strips, to, source, len(terms)))
        self._terms += terms
        return to

    def new_grid(self) -> int:
        return self.hold(next(grid for grid in count() if not self._holders[grid]))

    def hold(self, grid: int) -> int:
        self._holders[grid] += 1
        return grid

    def let_go(self, grid: int) -> None:
        self._holders[grid] -= 1

    def passed(self, grid: int, kind: PassKind, index: int, strips: int = OWN) -> int:
        """A pass from a grid, which is let go."""
        written = self.emit(kind, self.new_grid(), grid, index, strips)
        self.let_go(grid)
        return written

    def diffused(self, grid: int, motion: Motion) -> int:
        for index in range(motion.filters):
            grid = self.passed(grid, PassKind.FILTER, index)
        return grid

    def rule(self, operation: Operation, grid_of: Callable[[int], int]) -> int:
        terms = [(record, grid_of(one), grid_of(other)) for record, one, other in operation.terms]
        source = grid_of(operation.source)
        return self.emit(operation.kind, self.new_grid(), source, operation.number, terms=terms)


@functools.lru_cache(BLOCKS_KEPT)
def step_back(operations: Operations, held: Grids, motion: Motion, taped: bool) -> Block:
    """The values that arrive are moved, put on the tape if that is asked for, ruled on, and diffused."""
    writer, grids = Writer(held), {NONE: NONE}
    for value, grid in enumerate(held):
        for axis in motion.moved:
            grid = writer.passed(grid, PassKind.MOVE, axis, AFTER_A_MOVE + axis)
        grids[value] = grid
        if taped:
            writer.emit(PassKind.SAVE, value, grid)
    last_use = {value: made for made, operation in operations.made.items() for value in operation.inputs}
    for value in range(operations.arrivals + len(operations.made)):
        operation = operations.made.get(value)
        if operation:
            grids[value] = writer.rule(operation, grids.__getitem__)
        for used in {value, *(operation.inputs if operation else ())}:
            if last_use.get(used, value) == value and used not in operations.results:
                writer.let_go(grids[used])
    return writer.block([writer.diffused(grids[value], motion) for value in operations.results])


@functools.lru_cache(BLOCKS_KEPT)
def between_boxes(held: Grids, first_place: int, is_back: bool) -> tuple[Block, Block]:
    """Takes grids to the other precision, by way of the tape: one block for each box.

    The strips are those of the later step, which the earlier one knows as its next step's.
    """
    sides = (OWN, NEXT_STEPS) if is_back else (NEXT_STEPS, OWN)
    saving, loading, loaded = Writer(held), Writer(()), list[int]()
    for place, grid in enumerate(held, first_place):
        if grid != NONE:
            saving.emit(PassKind.SAVE, place, grid, strips=sides[0])
            grid = loading.emit(PassKind.LOAD, loading.new_grid(), place, ACROSS_BOXES, sides[1])
        loaded.append(grid)
    return saving.block(()), loading.block(loaded)


@functools.lru_cache(BLOCKS_KEPT)
def reading(held: Grids, values: tuple[int, ...]) -> Block:
    """Where no rule is left to pay anything, a slot has no value, and reads zero."""
    writer = Writer(held)
    for place, value in enumerate(values):
        grid = writer.emit(PassKind.SUM, writer.new_grid()) if value == NONE else held[value]
        writer.emit(PassKind.READ, place, grid)
    return writer.block(())
