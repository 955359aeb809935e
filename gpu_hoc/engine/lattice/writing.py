"""Writes the passes that take a contract back from maturity to today, on one layout and in one market."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...products.rules import HOLDER_MAY
from ...products.script import Act
from ...scheme.declarations import LATTICE_TAPS, LatticeShape, PassKind
from ...scheme.lattice import Program
from ...support.checks import Array
from .axes import Axis
from .directions import filter_weights, variances_along
from .events import Choice, Event, Slot, Sum
from .layout import Layout, Lines
from .sums import NONE, Sums
from .timeline import Contract

_NODES = np.arange(LATTICE_TAPS) - (LATTICE_TAPS // 2 - 1)
# Row m has each node's factor on the m-th power of the place within the middle cell.
LAGRANGE = np.linalg.inv(np.vander(_NODES, increasing=True))
FIRST_TAP = int(_NODES[0])


class Writer:
    """`axes`, `correlation` and `discount` are those of the layout's market, or of one that is bumped.

    A bumped frame follows its own drift wherever the layout's does. With `pinned` it stays at the layout's spots
    instead, and every axis is moved at every step.
    """

    def __init__(
        self,
        contract: Contract,
        layout: Layout,
        axes: list[Axis],
        correlation: Array,
        discount: Callable[[float], float],
        today: Sequence[float],
        pinned: bool,
        kink_width: float,
    ) -> None:
        """`today` has the logs of the performances at the market's spots."""
        self._contract, self._layout, self._axes, self._correlation = contract, layout, axes, correlation
        self._discount, self._today, self._kink_width = discount, today, kink_width
        self._moved = [[pinned or each for each in row] for row in layout.moved]
        self.centres = layout.centres if axes is layout.axes and not pinned else self._bumped_centres()
        self._tables: list[Any] = [np.zeros(len(LatticeShape._fields))]
        self._size, self._passes, self._lines_at = len(self._tables[0]), list[tuple[Any, ...]](), dict[int, int]()
        self._filters: dict[Any, list[tuple[int, int, int]]] = {}
        self._grids: dict[Slot, int] = {}
        self._free, self._made, self._most_terms = list[int](), 0, 0

    def program(self, slots: Sequence[Slot], window: Array) -> Program:
        """It reads each slot at the nodes of `window`, which are in cells on its last axis."""
        layout = self._layout
        filters, (moves, farthest) = [self._filters_of(step) for step in range(len(layout.stops))], self._moves()
        reaches = [reach * abs(stride) for each in self._filters.values() for _, reach, stride in each]
        window = window.reshape(-1, layout.assets) @ layout.strides + layout.origin
        # Passes read a little past their lines, and must stay within their own grid.
        self._padding = int(
            max(farthest, np.abs(layout.strides).max(), -window.min(), window.max() - layout.box + 1, *reaches)
        )
        for step in range(len(layout.stops) - 1, -1, -1):
            for axis, data in moves.get(step, ()):
                self._use(layout.between.get((step, axis), layout.lines[step]))
                self._to_each(PassKind.MOVE, [(data, axis, int(layout.strides[axis]))])
            self._use(layout.lines[step])
            self._apply_rules(step)
            self._to_each(PassKind.FILTER, filters[step])
        # Where no rule is left to pay anything, a slot has no grid yet.
        self._grids |= {slot: self._summed([]) for slot in slots if slot not in self._grids}
        addresses = np.concatenate([self._grids[slot] + window for slot in slots])
        self._emit(PassKind.READ, 0, 0, self.stored(addresses))

        functions = self._made * (layout.box + 2 * self._padding)
        self._tables[0][:] = (
            layout.assets,
            layout.pitch,
            functions,
            functions + self._most_terms * layout.assets * layout.pitch,
        )
        return Program(
            np.array(self._passes, dtype=np.float64),
            np.concatenate(self._tables, axis=None, dtype=np.float64),
            len(addresses),
        )

    def stored(self, numbers: Any) -> int:
        """Puts them in the table, and returns their place."""
        self._tables.append(numbers)
        self._size += numbers.size if isinstance(numbers, np.ndarray) else len(numbers)
        return self._size - (numbers.size if isinstance(numbers, np.ndarray) else len(numbers))

    def _bumped_centres(self) -> list[list[float]]:
        layout, centres = self._layout, list[list[float]]()
        for step, usual in enumerate(layout.centres):
            row = []
            for k, (axis, base) in enumerate(zip(self._axes, layout.axes, strict=True)):
                if step and not self._moved[step - 1][k]:
                    row.append(axis.onward(step - 1, centres[-1][k]))
                else:
                    row.append(usual[k] + (base.forwards[step] - axis.forwards[step]) / axis.charts[step].scale)
            centres.append(row)
        return centres

    def _filters_of(self, step: int) -> list[tuple[int, int, int]]:
        """Each one's weights, reach and stride."""
        layout, speeds = self._layout, tuple(axis.charts[step].speed for axis in self._axes)
        (directions, usual), length = layout.diffusions[step], layout.spans[step] / layout.stops[step].spacing ** 2
        if (key := (speeds, id(directions), float(f"{length:.10g}"))) not in self._filters:
            variances = variances_along(directions, self._correlation * np.outer(speeds, speeds))
            each = [
                filter_weights(length * own, length * like)
                for own, like in zip(variances.tolist(), usual.tolist(), strict=True)
            ]
            self._filters[key] = [
                (self.stored(w), len(w) - 1, stride)
                for w, stride in zip(each, (directions @ layout.strides).tolist(), strict=True)
            ]
        return self._filters[key]

    def _moves(self) -> tuple[dict[int, list[tuple[int, int]]], int]:
        """For each step, the axes that move and their data; and the furthest that any reads, in memory."""
        layout, wanted = self._layout, np.argwhere(self._moved).tolist()
        if not wanted:
            return {}, 0
        cells, shifts = np.arange(layout.pitch) - layout.half, np.empty((len(wanted), layout.pitch))
        for row, (step, k) in enumerate(wanted):
            # Cells that no line has would be moved far, and need more padding.
            kept = cells.clip(*layout.extent(step, k))
            onward = self._axes[k].onward(step, self.centres[step][k] + layout.stops[step].spacing * kept)
            shifts[row] = (onward - self.centres[step + 1][k]) / layout.stops[step + 1].spacing - kept
        whole = np.floor(shifts.clip(-2 * layout.half, 2 * layout.half))
        powers = np.ones((len(wanted), LATTICE_TAPS, layout.pitch))
        for power in range(1, LATTICE_TAPS):
            powers[:, power] = powers[:, power - 1] * (shifts - whole).clip(0, 1)
        first = self.stored(np.concatenate([whole[:, None] + FIRST_TAP, LAGRANGE.T @ powers], axis=1))
        moves: dict[int, list[tuple[int, int]]] = {}
        for row, (step, k) in enumerate(wanted):
            moves.setdefault(step, []).append((k, first + row * (1 + LATTICE_TAPS) * layout.pitch))
        strides = np.abs(layout.strides)[[k for _, k in wanted]]
        return moves, int(((np.abs(whole).max(axis=1) + LATTICE_TAPS // 2) * strides).max())

    def _apply_rules(self, step: int) -> None:
        stop = self._layout.stops[step]
        if not stop.phases:
            return
        sums = Sums(self, self._layout, step, self._axes, self.centres[step], self._today, self._contract.watches)
        if step == len(self._layout.stops) - 1:
            # After its last date a product is worth nothing.
            self._grids = {}
        for acts, compiled in reversed(stop.phases):
            discounts = [*(self._discount(_paid(act)) for act in acts), 1.0]
            if isinstance(compiled, Choice):
                self._choose(compiled, sums, 1.0 if acts[0].verb == HOLDER_MAY else -1.0, discounts[0])
            else:
                self._meet(compiled, sums, discounts)

    def _meet(self, event: Event, sums: Sums, discounts: list[float]) -> None:
        before = {slot: self._summed(sums.records(terms, self._grids, discounts)) for slot, terms in event.sums.items()}
        self._free += [*self._grids.values(), *sums.take_masks()]
        self._grids = before

    def _choose(self, choice: Choice, sums: Sums, side: float, discount: float) -> None:
        """The value gains side × max(side × (amount − value), 0), where the choice is allowed."""
        for slot, allowed in choice.allowed.items():
            waiting = self._grids.get(slot)
            if not allowed and waiting is not None:
                continue
            less_waiting = [] if waiting is None else sums.plain(-side, waiting)
            gain = self._summed(sums.records(choice.amounts[slot], {}, [side * discount]) + less_waiting)
            ramp = self.new_grid()
            self._emit(PassKind.RAMP, ramp, gain, self.stored([*self._layout.strides, self._kink_width**2]))
            taken: Sum = {term._replace(source=slot): factor for term, factor in allowed.items()}
            self._grids[slot] = self._summed(
                sums.records(taken, {slot: ramp}, [side]) + ([] if waiting is None else sums.plain(1, waiting))
            )
            self._free += [gain, ramp, *sums.take_masks()] + ([] if waiting is None else [waiting])

    def _summed(self, records: list[float]) -> int:
        grid, terms = self.new_grid(), len(records) // (3 + 3 * self._layout.assets)
        self._most_terms = max(self._most_terms, terms)
        self._emit(PassKind.SUM, grid, NONE, self.stored(records), terms)
        return grid

    def mask(self, data: Array, within: int) -> int:
        grid = self.new_grid()
        self._emit(PassKind.PLANE, grid, within, self.stored(data))
        return grid

    def new_grid(self) -> int:
        if not self._free:
            self._free.append(self._padding + self._made * (self._layout.box + 2 * self._padding))
            self._made += 1
        return self._free.pop()

    def _to_each(self, kind: PassKind, passes: Sequence[tuple[int, int, int]]) -> None:
        """One grid takes them all before the next starts, so that it stays in the cache."""
        for slot, grid in self._grids.items():
            spare = self.new_grid()
            for rest in passes:
                self._passes.append((kind, *self._lines, spare, grid, *rest))
                grid, spare = spare, grid
            self._grids[slot] = grid
            self._free.append(spare)

    def _use(self, lines: Lines) -> None:
        if id(lines) not in self._lines_at:
            self._lines_at[id(lines)] = self.stored(self._layout.records(lines))
        self._lines = self._lines_at[id(lines)], len(lines.lengths)

    def _emit(self, kind: PassKind, to: int, source: int, data: int, size: int = 0) -> None:
        self._passes.append((kind, *self._lines, to, source, data, size, 0))


def _paid(act: Act) -> float:
    return act.time if act.paid is None else act.paid
