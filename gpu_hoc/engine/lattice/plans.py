"""One grid of a family of contracts: its code and its table, and the reading of what a march gives."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...markets.model import Model
from ...products.script import Act
from ...scheme.declarations import LATTICE_TAPS
from ...scheme.lattice import tap_weights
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
from .table import Frame, Table, centres_of

_FIRST_TAP = 1 - LATTICE_TAPS // 2
# Weights of five points for the first two derivatives.
_FIVE_POINTS = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12


class Scenario(NamedTuple):
    """Some contracts of a family, in a market that may be bumped."""

    model: Model
    atlases: list[Atlas]
    correlations: Array  # a matrix for each
    contracts: Array  # their numbers in the family
    opening: Opening


class Reading(NamedTuple):
    """What is read today."""

    points: Array  # the logs of the spots, over the market's
    derivatives: bool
    slots: list[Slot]
    # For the constant and each linear state: its name, and the slot that each point reads.
    parts: list[tuple[str, Array]]


class Plan:
    """`atlases` are those of the layout's own market, and `today` is as for Records."""

    def __init__(
        self, layout: Layout, atlases: list[Atlas], today: Array, contract: Contract, reading: Reading
    ) -> None:
        self.layout, self._atlases, self._reading, self._strips = layout, atlases, reading, Strips(layout)
        self._centres = [centres_of(layout, k, axis) for k, axis in enumerate(layout.axes)]
        self._dated = self._operations(contract, today)
        self._base_cells = cells = self._cells(layout.axes, self._centres)
        self._corner, last = (np.floor(each + 1e-3).astype(int) + _FIRST_TAP for each in (cells.min(0), cells.max(0)))
        self._shape = last - self._corner + LATTICE_TAPS
        self._window, held = np.indices(self._shape).reshape(layout.assets, -1).T, dict(self._dated[0].earlier)
        self._values = tuple(held.get(slot, NONE) for slot in reading.slots)
        # A price alone is read by the kernel, which spares a large family the passing of its windows.
        self._is_a_point, point = len(cells) == 1 and not reading.derivatives, np.empty(0)
        if self._is_a_point:
            point = functools.reduce(np.multiply.outer, tap_weights(self._corners(cells)[1][0]))
        self.table = Table(self._strips, self._centres, today, contract.watches, self._dated, point)
        self.numbers = self.table.size + len(self._values) * len(self._window)  # that a march takes and gives
        self._codes: dict[tuple[bytes, bool], Array] = {}

    def code(self, reaches: Array, adjoint: bool = False) -> Array:
        """Of a march in the layout's own market, whose filters have those reaches."""
        if (key := (reaches.tobytes(), adjoint)) not in self._codes:
            moves = self.table.moves([self.table.common])
            self._codes[key] = self._assembler(reaches).code(moves, adjoint, self._is_a_point and not adjoint)
        return self._codes[key]

    def code_for(self, reaches: Array, tables: Sequence[Array]) -> Array:
        """That serves each of those markets' shared numbers."""
        return self._assembler(reaches).code(self.table.moves(tables))

    def seeds(self, base: Scenario) -> tuple[Array, Array]:
        """How the first point's price is read: each contract's factor on each slot, and weights along each axis."""
        strips, (corners, places), count = self._strips, self._corners(self._base_cells), len(base.contracts)
        weights, factors = np.zeros((self.layout.assets, strips.pitch)), np.zeros((len(self._reading.slots), count))
        cells = (self._corner + corners[0] + strips.half)[:, None] + np.arange(LATTICE_TAPS)
        weights[strips.ranks[:, None], cells] = tap_weights(places[0])
        for name, slots in self._reading.parts:
            factors[slots[0]] = base.opening.states[name][:count] if name else 1
        return factors, weights

    def endings(self) -> Iterator[tuple[Act, float, float, int]]:
        """Each act that may end the contract, with its flag; and the weight and place of the slope for its chance."""
        for date, own, first in zip(self.layout.stops.dates, self._dated, self.table.first_records, strict=True):
            for record, weight, act, flag in own.endings:
                yield date.acts[act], flag, weight, first + record * self.table.record_size

    def frame(self, scenario: Scenario) -> Frame:
        axes, centres = list(self.layout.axes), list(self._centres)
        for k, atlas in enumerate(scenario.atlases):
            if atlas is not self._atlases[k]:
                axes[k] = Axis(atlas, self.layout.times)
                centres[k] = centres_of(self.layout, k, axes[k])
        return Frame(axes, centres, scenario.model.rate, scenario.contracts, scenario.correlations)

    def read(self, frame: Frame, states: Mapping[str, Array], values: Array, derivatives: bool) -> Array:
        """The value of going on, and with derivatives its gradient and upper Hessian in the log spots.

        There is a row for each contract, as in `values` and in the `states` after today; or for each point.
        """
        if values.shape[1] == len(self._values):  # the kernel has read the point
            each = [values[:, slots] for _, slots in self._reading.parts]
        else:
            cells = self._base_cells if frame.axes == self.layout.axes else self._cells(frame.axes, frame.centres)
            values, (corners, places) = values.reshape(-1, len(self._values), *self._shape), self._corners(cells)
            each = [_interpolated(values, slots, corners, places, derivatives) for _, slots in self._reading.parts]
        units = (states[name][:, None] if name else 1 for name, _ in self._reading.parts)
        in_cells = np.asarray(sum(map(np.multiply, each, units)))
        return self._in_log_spots(in_cells, frame.axes) if derivatives else in_cells

    def _assembler(self, reaches: Array) -> Assembler:
        return Assembler(self._strips, self.table, self._dated, self._values, self._window + self._corner, reaches)

    def _operations(self, contract: Contract, today: Array) -> list[Operations]:
        """Of each stop."""
        stops, dated, later = self.layout.stops, list[Operations](), Holdings()

        def bands() -> Bands:
            spacing, ends = stops.spacings[step], self._strips.extents[step].T
            each = zip(self.layout.axes, today, self._centres, ends, strict=True)
            axes = [Along.of(axis, step, logs, centres[step], spacing, own) for axis, logs, centres, own in each]
            return Bands(axes, contract.watches, stops.shifts[:, step])

        for step in range(len(stops.dates) - 1, -1, -1):
            dated.append(operations_of(stops.dates[step], later, contract, bands))
            later = dated[-1].earlier
        return dated[::-1]

    def _cells(self, axes: list[Axis], centres: list[Array]) -> Array:
        """Of the points."""
        each = zip(axes, self._reading.points.T, centres, strict=True)
        return np.array([axis.from_today(y) - own[0] for axis, y, own in each]).T / self.layout.spacings[0]

    def _corners(self, cells: Array) -> tuple[Array, Array]:
        """Of each point's taps, in the window; and its place within their middle cell."""
        cells = cells + _FIRST_TAP - self._corner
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
    """For each contract or at each point, from the nodes that start at its corner."""
    count, n = max(len(values), len(places)), places.shape[1]
    if len(places) == 1:
        table = values[(slice(None), slots[0], *(slice(own, own + LATTICE_TAPS) for own in corners[0].tolist()))]
    else:
        taps = [
            (corners[:, k, None] + np.arange(LATTICE_TAPS)).reshape(count, *[1] * k, -1, *[1] * (n - 1 - k))
            for k in range(n)
        ]
        table = values[(0, slots.reshape(count, *[1] * n), *taps)]
    weights = np.stack([tap_weights(places, degree) for degree in range(3 if derivatives else 1)], axis=2)
    for k in range(n):
        table = (weights[:, k] @ table.reshape(count, LATTICE_TAPS, -1)).swapaxes(1, 2)
    return table.reshape(count, -1)[:, derivative_degrees(n) @ 3 ** np.arange(n)[::-1] if derivatives else [0]]
