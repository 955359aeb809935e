"""One grid of one contract: its program in any near market, and the reading of what that gives."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...markets.model import Model
from ...products.script import Act
from ...scheme.declarations import LATTICE_TAPS
from ...scheme.lattice import Program, tap_weights
from ...support.checks import Array
from ..greeks import upper_entries
from ..rules.contract import Contract
from ..rules.events import Slot
from ..rules.opening import Opening
from ..solve import derivative_degrees
from .axes import Axis
from .bands import Along, Bands
from .charts import Atlas
from .layout import Layout
from .operations import NONE, Holdings, Operations, operations_of
from .passes import Assembler
from .strips import Strips
from .table import Frame, Moves, Table, centres_of

_FIRST_TAP = 1 - LATTICE_TAPS // 2
# Weights of five points for the first two derivatives.
_FIVE_POINTS = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12


class Scenario(NamedTuple):
    """The market of a march, which may be bumped."""

    model: Model
    atlases: list[Atlas]
    correlation: Array
    today: list[float]  # the logs of the performances at its spots
    opening: Opening


class Reading(NamedTuple):
    """What is read today."""

    points: Array  # the logs of the spots, over the market's
    slots: list[Slot]
    # For the constant and each linear state: its name, and the slot that each point reads.
    parts: list[tuple[str, Array]]


class Plan:
    def __init__(self, layout: Layout, base: Scenario, contract: Contract, reading: Reading) -> None:
        self.layout, self._base, self._reading, self._strips = layout, base, reading, Strips(layout)
        centres = [centres_of(layout, k, axis) for k, axis in enumerate(layout.axes)]
        frame = Frame(layout.axes, base.today, centres, base.correlation, base.model.rate)
        self._dated = self._operations(contract, frame)
        self.table = Table(self._strips, frame, contract.watches, self._dated)
        self._base_cells = cells = self._cells(frame)
        self._corner, last = (np.floor(each + 1e-3).astype(int) + _FIRST_TAP for each in (cells.min(0), cells.max(0)))
        self._shape = last - self._corner + LATTICE_TAPS
        window, held = np.indices(self._shape).reshape(layout.assets, -1).T + self._corner, dict(self._dated[0].earlier)
        values = tuple(held.get(slot, NONE) for slot in reading.slots)
        self._assembler = Assembler(self._strips, self.table, self._dated, values, window)

    @cached_property
    def program(self) -> Program:
        return Program(self._assembler.code(self._moves), self.table.numbers, False)

    def programs(self, frames: Sequence[Frame]) -> list[Program]:
        """They share their passes."""
        if all(frame is self.table.base for frame in frames):
            return [self.program] * len(frames)
        tables = list(map(self.table.in_market, frames))
        code = self._assembler.code(self.table.moves(tables))
        return [Program(code, numbers, False) for numbers in tables]

    @cached_property
    def adjoint(self) -> Program:
        """Of the first point's price, which is read with a table of weights along each axis."""
        strips, (corners, places) = self._strips, self._corners(self.table.base)
        weights, factors = np.zeros((self.layout.assets, strips.pitch)), np.zeros(len(self._reading.slots))
        cells = (self._corner + corners[0] + strips.half)[:, None] + np.arange(LATTICE_TAPS)
        weights[strips.ranks[:, None], cells] = tap_weights(places[0])
        for name, slots in self._reading.parts:
            factors[slots[0]] = self._base.opening.states[name][0] if name else 1
        return Program(self._assembler.code(self._moves, adjoint=True), self.table.with_seeds(factors, weights), True)

    def endings(self) -> Iterator[tuple[Act, float, float, int]]:
        """Each act that may end the contract, with its flag; and the weight and place of the slope for its chance."""
        for date, own, first in zip(self.layout.stops.dates, self._dated, self.table.first_records, strict=True):
            for record, weight, act, flag in own.endings:
                yield date.acts[act], flag, weight, first + record * self.table.record_size

    def frame(self, scenario: Scenario) -> Frame:
        base = self.table.base
        if scenario is self._base:
            return base
        axes, centres = list(base.axes), list(base.centres)
        for k, atlas in enumerate(scenario.atlases):
            if atlas is not self._base.atlases[k]:
                axes[k] = Axis(atlas, self.layout.times)
                centres[k] = centres_of(self.layout, k, axes[k])
        return Frame(axes, scenario.today, centres, scenario.correlation, scenario.model.rate)

    def read(self, frame: Frame, opening: Opening, values: Array, derivatives: bool) -> Array:
        """At each point the value of going on, and with derivatives its gradient and upper Hessian in the log spots."""
        values, (corners, places) = values.reshape(len(self._reading.slots), *self._shape), self._corners(frame)
        in_cells = sum(
            _interpolated(values, slots, corners, places, derivatives) * (opening.states[name][:, None] if name else 1)
            for name, slots in self._reading.parts
        )
        return self._in_log_spots(np.asarray(in_cells), frame.axes) if derivatives else np.asarray(in_cells)

    def _operations(self, contract: Contract, frame: Frame) -> list[Operations]:
        """Of each stop."""
        stops, dated, later = self.layout.stops, list[Operations](), Holdings()

        def bands() -> Bands:
            spacing, ends = stops.spacings[step], self._strips.extents[step].T
            each = zip(frame.axes, frame.today, frame.centres, ends, strict=True)
            axes = [Along.of(axis, step, today, centres[step], spacing, own) for axis, today, centres, own in each]
            return Bands(axes, contract.watches, stops.shifts[:, step])

        for step in range(len(stops.dates) - 1, -1, -1):
            dated.append(operations_of(stops.dates[step], later, contract, bands))
            later = dated[-1].earlier
        return dated[::-1]

    @cached_property
    def _moves(self) -> Moves:
        return self.table.moves([self.table.numbers])

    def _cells(self, frame: Frame) -> Array:
        each = zip(frame.axes, self._reading.points.T, frame.centres, strict=True)
        return np.array([axis.from_today(y) - centres[0] for axis, y, centres in each]).T / self.layout.spacings[0]

    def _corners(self, frame: Frame) -> tuple[Array, Array]:
        """Of each point's taps, in the window; and its place within their middle cell."""
        cells = (self._base_cells if frame is self.table.base else self._cells(frame)) + _FIRST_TAP - self._corner
        corners = np.minimum(np.maximum(np.floor(cells + 1e-3).astype(int), 0), self._shape - LATTICE_TAPS)
        return corners, cells - corners

    def _in_log_spots(self, in_cells: Array, axes: list[Axis]) -> Array:
        """By the chain rule."""
        n, (first, second), spacing = len(axes), upper_entries(len(axes)), self.layout.spacings[0]
        slopes = np.empty((2, len(in_cells), n))
        for k, axis in enumerate(axes):
            step = spacing * axis.scales[0] / 2
            around = axis.from_today(self._reading.points[:, k] + step * np.arange(-2, 3)[:, None])
            slopes[:, :, k] = _FIVE_POINTS @ (around - around[2]) / spacing / [[step], [step**2]]
        gradient, hessian = in_cells[:, 1 : 1 + n], in_cells[:, 1 + n :]
        bent = (gradient * slopes[1])[:, first] * (first == second)
        return np.column_stack(
            [in_cells[:, 0], gradient * slopes[0], hessian * slopes[0][:, first] * slopes[0][:, second] + bent]
        )


def _interpolated(values: Array, slots: Array, corners: Array, places: Array, derivatives: bool) -> Array:
    """At each point, from the nodes that start at its corner."""
    count, n = places.shape
    taps = [
        (corners[:, k, None] + np.arange(LATTICE_TAPS)).reshape(count, *[1] * k, -1, *[1] * (n - 1 - k))
        for k in range(n)
    ]
    table = values[(slots.reshape(count, *[1] * n), *taps)]
    weights = np.stack([tap_weights(places, degree) for degree in range(3 if derivatives else 1)], axis=2)
    for k in range(n):
        table = (weights[:, k] @ table.reshape(count, LATTICE_TAPS, -1)).swapaxes(1, 2)
    return table.reshape(count, -1)[:, derivative_degrees(n) @ 3 ** np.arange(n)[::-1] if derivatives else [0]]
