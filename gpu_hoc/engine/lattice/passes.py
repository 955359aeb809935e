"""From the outlines of a march's steps to its program, with a place in the workspace for each grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...scheme.declarations import FIRST_DIFFERENCE, LATTICE_TAPS, STRIP, LatticeShape, Pass, PassKind
from ...support.checks import Array
from .adjoint import seeding, step_forward
from .blocks import Block, Motion, between_boxes, reading, step_back
from .operations import NONE, Operations
from .strips import NEXT_STEPS, Strips
from .table import Moves, Table

_HALF = LATTICE_TAPS // 2
_OF_SLOPES = len(FIRST_DIFFERENCE)  # their reach, in cells
# As a reach, this makes a pass wait for all before it to end, and all after it wait for it.
_ALONE = 1 << 40
_FIELD = {name: place for place, name in enumerate(Pass._fields)}
_CACHE_LINE = 16  # in single precision
Placed = list[tuple[int, Block]]  # each with its step
# For each kind of pass, some fields of a Pass: with a row for each step, and a column for each index.
Works = dict[PassKind, dict[str, Any]]


class Assembler:
    """`values` are those that are read today, and `window` has the cells at which they are, as rows.

    `reaches` are those of each step's filters.
    """

    def __init__(
        self,
        strips: Strips,
        table: Table,
        dated: Sequence[Operations],
        values: tuple[int, ...],
        window: Array,
        reaches: Array,
    ) -> None:
        self._strips, self._layout, self._table = strips, strips.layout, table
        self._dated, self._values = dated, values
        self._window = window @ strips.boxes[0].strides + strips.boxes[0].origin
        self._reaches = reaches
        patterns = self._layout.moved @ (1 << np.arange(self._layout.assets))
        kinds = list(zip(np.count_nonzero(self._reaches, axis=1).tolist(), [*patterns.tolist(), 0], strict=True))
        axes = range(self._layout.assets)
        motions = {kind: Motion(kind[0], tuple(k for k in axes if kind[1] >> k & 1)) for kind in set(kinds)}
        self._motions = [motions[kind] for kind in kinds]

    def code(self, moves: Moves, adjoint: bool = False, a_point: bool = False) -> Array:
        """Of a Program. With `a_point`, it gives each value at the table's point, and not in the whole window."""
        first_single, taped = self._layout.first_single, np.zeros(len(self._dated) + 1, dtype=int)
        if adjoint:
            taped[:-1] = [each.arrivals for each in self._dated]
        back = self._back(adjoint, int(taped[first_single]))
        forward = self._forward(int(taped[first_single])) if adjoint else []
        if first_single < len(self._dated):
            taped[first_single] += len(self._dated[first_single].results)
        return self._linked(back, forward, self._works(moves, adjoint), taped[:-1], a_point)

    def _back(self, taped: bool, spare_on_tape: int) -> Placed:
        placed, held = Placed(), tuple[int, ...]()
        for step in range(len(self._dated) - 1, -1, -1):
            placed.append((step, step_back(self._dated[step], held, self._motions[step], taped)))
            if step == self._layout.first_single:
                placed += zip((step, step - 1), between_boxes(placed[-1][1].left, spare_on_tape, True), strict=True)
            held = placed[-1][1].left
        return [*placed, (0, reading(held, self._values))]

    def _forward(self, spare_on_tape: int) -> Placed:
        placed, directions = [(0, seeding(len(self._dated[0].results), self._values))], self._reaches.shape[1]
        for step, (operations, motion) in enumerate(zip(self._dated, self._motions, strict=True)):
            if step == self._layout.first_single:
                placed += zip((step - 1, step), between_boxes(placed[-1][1].left, spare_on_tape, False), strict=True)
            placed.append((step, step_forward(operations, placed[-1][1].left, motion, directions)))
        return placed

    def _works(self, moves: Moves, adjoint: bool) -> Works:
        layout, strips, table, pitch = self._layout, self._strips, self._table, self._strips.pitch
        strides = np.array([box.strides for box in strips.boxes])[strips.box_of]
        along = np.abs(layout.directions @ strides[:, :, None])[:, :, 0]
        variances = np.arange(along.size).reshape(along.shape)  # their places
        # Those that reach least come first, which lets a CPU take more of them together.
        order = np.where(self._reaches, self._reaches * along, _ALONE).argsort(axis=1, kind="stable") + variances[:, :1]
        size, stride = self._reaches.take(order), along.take(order)
        nearest, farthest = moves.least + 1 - _HALF, moves.most + _HALF
        diagonals, far = farthest - nearest + 1, np.maximum(-nearest, farthest) * np.abs(strides)
        axes = {"data": moves.places, "stride": strides, "axis": strips.ranks}
        move = axes | {"reach": far, "scratch": (diagonals + 1) * pitch + STRIP, "size": diagonals}
        ramp = {"data": table.ramps[strips.box_of], "reach": np.abs(strides).max(axis=1, keepdims=True)}

        filters = {"data": order, "reach": size * stride, "scratch": 2 * size + 2, "size": size, "stride": stride}
        works: Works = {
            PassKind.FILTER: filters,
            PassKind.MOVE: move | {"nearest": nearest},
            PassKind.PLANE: {"data": table.planes},
            PassKind.RAMP: ramp,
        }
        if adjoint:
            works |= {
                PassKind.STEP: ramp,
                PassKind.TRANSPOSED_MOVE: move | {"nearest": -farthest},
                PassKind.FILTER_SLOPE: {"data": variances, "reach": _OF_SLOPES * along, "scratch": 1, "stride": along},
                PassKind.MOVE_SLOPES: axes | {"reach": _OF_SLOPES * np.abs(strides), "scratch": pitch},
                PassKind.PLANE_SLOPES: {"data": table.planes, "scratch": layout.assets * pitch},
            }
        return works

    def _linked(self, back: Placed, forward: Placed, works: Works, taped: Array, a_point: bool) -> Array:
        """`taped` has the number of grids that each step keeps on the tape."""
        strips, layout = self._strips, self._layout
        steps, blocks = zip(*back, *forward, strict=True)
        step = np.repeat(steps, [len(block.passes) for block in blocks])
        kind, index, which, to, source, terms = np.concatenate([block.passes for block in blocks]).T
        passes, chosen, box = _looked_up(works, kind, step, index), strips.chosen[step, which], strips.box_of[step]
        column = dict(zip(Pass._fields, passes.T, strict=True))
        column["single"][:], column["kind"][:] = box, kind
        column["first_strip"][:], column["strips"][:] = strips.firsts[chosen], strips.counts[chosen]

        # The adjoint has grids of its own, which are zero at first.
        counts = [max((block.grids for _, block in part), default=0) for part in (back, forward)]
        first_forward = sum(len(block.passes) for _, block in back)
        origins, spans, first_on_tape = self._grids(column["reach"], box, sum(counts))
        origin, span = origins[box], spans[box]
        origin[first_forward:] += counts[0] * span[first_forward:]
        on_tape = np.append(0, taped * strips.nodes).cumsum() + first_on_tape
        tape, length = on_tape[step + (which == NEXT_STEPS)], STRIP * strips.counts[chosen]
        is_load, is_read = kind == PassKind.LOAD, kind == PassKind.READ
        column["to"][:] = np.where(kind == PassKind.SAVE, tape + to * length, origin + to * span)
        column["source"][:] = np.where(is_load, tape + source * length, origin + source * span)
        column["reach"][is_read | (is_load & (index > 0))] = _ALONE

        of_term, operands = np.repeat(np.arange(len(terms)), terms), np.concatenate([each.terms for each in blocks])
        records, grids = operands[:, 0], operands[:, 1:]
        records[:] = self._table.places_of(records, step[of_term])
        grids[:] = np.where(grids == NONE, NONE, origin[of_term, None] + grids * span[of_term, None])
        is_sum = (kind == PassKind.SUM) | (kind == PassKind.SUM_SLOPES)
        column["data"] += is_sum * (strips.table.size + 3 * (terms.cumsum() - terms))
        column["size"] += terms
        column["scratch"] += terms * (1 + (kind == PassKind.SUM_SLOPES)) * (layout.assets * strips.pitch)

        each = 1 if a_point else len(self._window)
        read = {"to": to[is_read] * each, "data": strips.table.size + operands.size, "size": len(self._window)}
        read |= {"kind": PassKind.READ_A_POINT, "stride": self._table.point} if a_point else {}
        for name, value in (read | {"strips": 0}).items():
            column[name][is_read] = value
        if forward:
            passes = _with_clearing(passes, first_forward)
        sizes = strips.pitch, len(passes), strips.table.shape[1], on_tape[-1] // 2, column["scratch"].max()
        shape = LatticeShape(layout.assets, *sizes, reads=len(self._values) * each)
        return _packed(shape, passes, [strips.table, operands, self._window])

    def _grids(self, reaches: Array, box_of: Array, count: int) -> tuple[Array, Array, int]:
        """In each box's own precision, its first grid and the gap to the next; and where all end, in singles."""
        origins, spans, end = [], [], 0
        for number, box in enumerate(self._strips.boxes):
            # Passes read a little past their strips, and must stay within their own grid.
            padding = int(reaches[box_of == number].max(initial=0))
            if not box.single:
                padding = max(padding, -self._window.min(), self._window.max() - box.size + 1)
            width = 1 if box.single else 2
            origins.append(end // width + padding)
            spans.append(-(-(box.size + 2 * padding) // _CACHE_LINE) * _CACHE_LINE)
            end += count * spans[-1] * width
        return np.array(origins), np.array(spans), end


def _looked_up(works: Works, kind: Array, step: Array, index: Array) -> Array:
    """A row for each Pass. What the works do not give is zero."""
    firsts, end = np.full(len(PassKind), NONE), 0
    shapes = [fields["data"].shape for fields in works.values()]
    table = np.zeros((len(Pass._fields), shapes[0][0], sum(width for _, width in shapes) + 1))
    for (own, fields), (_, width) in zip(works.items(), shapes, strict=True):
        firsts[own], part, end = end, table[:, :, end : end + width], end + width
        for name, value in fields.items():
            part[_FIELD[name]] = value
    first = firsts[kind]
    return table.reshape(len(table), -1).take(step * (end + 1) + np.where(first == NONE, end, first + index), axis=1).T


def _with_clearing(passes: Array, first: int) -> Array:
    """Chances must be zero outside their strips. So from `first` on, a grid is cleared before other strips use it."""
    kind, to, single, strips = (passes[:, _FIELD[name]] for name in ("kind", "to", "single", "first_strip"))
    writes = first + np.flatnonzero((kind[first:] != PassKind.SAVE) & (kind[first:] < PassKind.FILTER_SLOPE))
    grids = 2 * to[writes] + single[writes]
    order = grids.argsort(kind="stable")
    writes, grids = writes[order], grids[order]
    changes = np.flatnonzero((np.diff(grids) == 0) & (np.diff(strips[writes]) != 0))
    clearing = passes[writes[changes]]
    clearing[:, _FIELD["source"] :] = 0
    clearing[:, _FIELD["kind"]] = PassKind.SUM
    return np.insert(passes, writes[changes + 1], clearing, axis=0)


def _packed(shape: LatticeShape, passes: Array, whole_numbers: Sequence[Array]) -> Array:
    head, count = len(shape) + passes.size, sum(part.size for part in whole_numbers)
    code = np.zeros(head + (count + 1) // 2)
    code[: len(shape)], code[len(shape) : head].reshape(passes.shape)[:] = shape, passes
    np.concatenate(whole_numbers, axis=None, out=code[head:].view(np.int32)[:count], casting="unsafe")
    return code
