"""From operations to the passes of a program, with a place in the workspace for each grid."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ...scheme.declarations import LATTICE_TAPS, LINE_UNIT, LatticeShape, PassKind
from ...scheme.lattice import Program
from ...support.checks import Array
from .directions import filter_reaches
from .layout import Layout
from .lines import Box, Lines
from .operations import Kind, Operation, Operations
from .table import NONE, Moves, Table

_HALF = LATTICE_TAPS // 2
# As a reach, this makes a pass wait for all before it to end, and all after it wait for it.
ALONE = 1 << 40
# The fields of a Pass from `kind` on.
Work = tuple[PassKind, int, int, int, int, int, int, int]


class Assembler:
    """`on` says which nodes the passes that follow are for. A grid is its place, in its box's own precision."""

    def __init__(self, layout: Layout, table: Table, window: Array, moves: Moves) -> None:
        """`window` has the cells that are read today, as rows."""
        self.layout, self.table, self._reaches = layout, table, filter_reaches(table.variances)
        self.moved = moves
        self._passes: list[tuple[Any, ...]] = []
        self._whole: list[Any] = []
        self._count = self._size = self._reads = 0
        self._lines: dict[tuple[Box, Lines], tuple[bool, int, int, int]] = {}
        self._free: dict[Box, list[int]] = defaultdict(list)
        first = layout.boxes[0]
        self.window = window @ first.strides + first.origin
        self._paddings = {box: self._padding(box) for box in dict.fromkeys(layout.boxes)}
        self._paddings[first] = int(max(self._paddings[first], -self.window.min(), self.window.max() - first.size + 1))

    def program(self, slopes: bool = False) -> Program:
        passes = np.array(self._passes, dtype=np.float64)
        shape = (
            self.layout.assets,
            self.layout.pitch,
            len(passes),
            self._size,
            Program.most_scratch(passes),
            self._reads,
        )
        whole = np.concatenate([*self._whole, [0] * (self._count % 2)], axis=None, dtype=np.int32, casting="unsafe")
        return Program(
            np.concatenate([LatticeShape(*shape), passes, whole.view(np.float64)], axis=None),
            self.table.numbers,
            slopes,
        )

    def on(self, box: Box, lines: Lines) -> None:
        if (box, lines) not in self._lines:
            records = box.records(lines)
            self._lines[box, lines] = box.single, self._stored(records, records.size), len(records), lines.nodes
        self.box, self.lines, self._nodes = box, lines, self._lines[box, lines]

    def at(self, step: int) -> None:
        self.on(self.layout.boxes[step], self.layout.lines[step])

    def new_grid(self) -> int:
        """One that is free, of the present box."""
        return self._free[self.box].pop() if self._free[self.box] else self.fresh_grid()

    def fresh_grid(self) -> int:
        padding, in_a_double = self._paddings[self.box], 1 + self.box.single
        return self._room((self.box.size + 2 * padding) / in_a_double) * in_a_double + padding

    def release(self, box: Box, grid: int) -> None:
        self._free[box].append(grid)

    def emit(self, to: int, source: int, work: Work) -> int:
        self._passes.append((*self._nodes, to, source, *work))
        return to

    def saved(self, grid: int) -> int:
        """Returns its place on the tape."""
        return self.emit(2 * self._room(self.lines.nodes / 2), grid, plain(PassKind.SAVE))

    def read(self, grid: int) -> None:
        size, places = len(self.window), self._stored(self.window, len(self.window))
        self._passes.append((False, 0, 0, 0, self._reads, grid, PassKind.READ, places, ALONE, 0, size, 0, 0, 0))
        self._reads += size

    def sum_of(self, terms: Sequence[tuple[int, int, int]], kind: PassKind = PassKind.SUM) -> Work:
        """Each term is its record, and its two grids."""
        cells = len(terms) * self.layout.assets * self.layout.pitch
        data = self._stored([number for term in terms for number in term], 3 * len(terms))
        return kind, data, 0, cells * (1 if kind is PassKind.SUM else 2), len(terms), 0, 0, 0

    def filters(self, step: int) -> list[Work]:
        """Those that reach least come first, which lets a CPU take more of them together."""
        each = zip(self._reaches[step].tolist(), self.directions(step), strict=True)
        found = [(PassKind.FILTER, data, n * stride, 2 * n + 2, n, stride, 0, 0) for n, (data, stride) in each if n]
        return sorted(found, key=lambda work: work[2])

    def directions(self, step: int) -> list[tuple[int, int]]:
        """The place of each one's variance, and its stride."""
        strides = np.abs(self.layout.directions[step] @ self.layout.boxes[step].strides).tolist()
        return list(enumerate(strides, step * len(strides)))

    def moves(self, step: int, kind: PassKind = PassKind.MOVE) -> list[tuple[Lines, Work]]:
        """Each with the lines that it writes on the way back."""
        layout, found, strides = self.layout, [], self.layout.boxes[step].strides.tolist()
        for axis, data, least, most in self.moved[step]:
            nearest, farthest = (least - _HALF + 1, most + _HALF)
            if kind is PassKind.TRANSPOSED_MOVE:
                nearest, farthest = -farthest, -nearest
            size, reach = farthest - nearest + 1, max(-nearest, farthest) * abs(strides[axis])
            work = kind, data, reach, (size + 1) * layout.pitch + LINE_UNIT, size, strides[axis], axis, nearest
            found.append((layout.between.get((step, axis), layout.lines[step]), work))
        return found

    def ramp(self, kind: PassKind, data: int) -> Work:
        return kind, data, int(np.abs(self.box.strides).max()), 0, 0, 0, 0, 0

    def rule(self, operation: Operation, grid_of: Callable[[int], int]) -> int:
        """Writes a sum, a plane or a ramp on the present lines, and returns its grid."""
        if operation.kind is Kind.SUM:
            terms = [(record, grid_of(one), grid_of(other)) for record, one, other in operation.terms]
            return self.emit(self.new_grid(), NONE, self.sum_of(terms))
        source = grid_of(operation.source)
        work = plain(PassKind.PLANE, operation.data) if source == NONE else self.ramp(PassKind.RAMP, operation.data)
        return self.emit(self.new_grid(), source, work)

    def _stored(self, numbers: Any, count: int) -> int:
        self._whole.append(numbers)
        self._count += count
        return self._count - count

    def _room(self, doubles: float) -> int:
        """In whole cache lines."""
        first, self._size = self._size, self._size + 8 * (int(doubles) // 8 + 1)
        return first

    def _padding(self, box: Box) -> int:
        """Passes read a little past their lines, and must stay within their own grid."""
        steps = [step for step, own in enumerate(self.layout.boxes) if own is box]
        strides, moves = np.abs(box.strides).tolist(), (move for step in steps for move in self.moved[step])
        of_moves = max(((max(-least, most) + _HALF) * strides[axis] for axis, _, least, most in moves), default=0)
        of_filters = np.abs(self.layout.directions[steps] @ box.strides) * np.maximum(self._reaches[steps], _HALF)
        return int(max(of_moves, of_filters.max(), _HALF * max(strides)))


def plain(kind: PassKind, data: int = NONE, reach: int = 0, scratch: int = 0, stride: int = 0, axis: int = 0) -> Work:
    return kind, data, reach, scratch, 0, stride, axis, 0


def march_back(assembler: Assembler, operations: Operations, taped: Iterable[tuple[int, int]] = ()) -> dict[int, int]:
    """Writes a price's passes. `taped` has values, each with the step at which it is saved. Returns their places."""
    layout, grids, to_tape, tape = assembler.layout, {NONE: NONE}, dict(taped), {}
    inputs = [operation.inputs for operation in operations]
    last_use = {value: number for number, values in enumerate(inputs) for value in values}
    last_use |= dict.fromkeys(operations.reads, len(operations))
    boxes = [layout.boxes[each.step - (each.kind is Kind.WIDEN)] for each in operations]

    def chain(number: int, passes: Iterable[tuple[Lines, Work]]) -> int:
        """Each pass takes the one before. The source's own grid is used again, if nothing later reads it."""
        source = operations[number].source
        grid, is_spare = grids[source], last_use[source] == number
        if is_spare:
            del grids[source]
        for lines, work in passes:
            assembler.on(boxes[number], lines)
            written = assembler.emit(assembler.new_grid(), grid, work)
            if is_spare:
                assembler.release(boxes[number], grid)
            grid, is_spare = written, True
        return grid

    for number, operation in enumerate(operations):
        step = operation.step
        assembler.at(step)
        for value in inputs[number] if to_tape else ():
            if to_tape.get(value) == step and value not in tape:
                tape[value] = assembler.saved(grids[value])
        if operation.kind is Kind.DIFFUSE:
            grids[number] = chain(number, ((layout.lines[step], work) for work in assembler.filters(step)))
        elif operation.kind is Kind.DRIFT:
            grids[number] = chain(number, assembler.moves(step))
        elif operation.kind is Kind.WIDEN:
            place = assembler.saved(grids[operation.source])
            assembler.on(boxes[number], layout.lines[step])
            grids[number] = assembler.emit(assembler.new_grid(), place, plain(PassKind.LOAD, reach=ALONE))
        else:
            grids[number] = assembler.rule(operation, grids.__getitem__)
        for value in {number, *inputs[number]}:
            if last_use.get(value, number) == number and value in grids:
                assembler.release(boxes[value], grids.pop(value))
    for value in operations.reads:
        assembler.read(grids[value])
    for value in set(operations.reads):
        assembler.release(boxes[value], grids[value])
    return tape
