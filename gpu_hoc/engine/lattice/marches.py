"""One contract in one market, marched on any of its grids and read at some spots."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...markets.model import Model
from ...scheme.declarations import LATTICE_TAPS
from ...scheme.lattice import march
from ...support.checks import Array
from ..solve import MEMORY_GATE, Engine, derivative_degrees
from .axes import Axis
from .cases import CONSTANT
from .charts import Atlas
from .events import Event, Slot, States
from .layout import Layout
from .opening import Opening
from .timeline import Contract, Timeline
from .writing import FIRST_TAP, LAGRANGE, Writer

# No march takes more than this, in bytes and in updates of a node by one pass. The csr solver is allowed less.
_MOST_MEMORY = 3.2e9
_MOST_UPDATES = 3e10
_CSR_COST = 40
# A choice's kink is smoothed over this share of a level's width. The whole width biases a coarse grid's price, as the
# gain is far from linear across it; but anything less leaves its slopes noisy. The `lattice` audit sets the first.
_KINK_FOR_A_PRICE = 0.35
KINK_FOR_SLOPES = 1.0
# Below this deviation along the correlations' narrowest direction, the error changes irregularly from grid to grid.
_IRREGULAR_BELOW = 0.2
# Weights of five points for the first two derivatives.
_FIVE_POINTS = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12


@dataclass(frozen=True)
class Scenario:
    """The market of a march, which may be bumped."""

    model: Model
    atlases: list[Atlas]
    correlation: Array
    pinned: bool = False  # see Writer
    kink_width: float = _KINK_FOR_A_PRICE


class Marches:
    def __init__(
        self,
        contract: Contract,
        model: Model,
        correlation: Array,
        points: Array,
        tol: float,
        derivatives: bool,
        engine: Engine,
    ) -> None:
        """`points` are the logs of the spots to be read, over the model's."""
        self._contract, self._points, self._tol, self._derivatives, self._engine = (
            contract,
            points,
            tol,
            derivatives,
            engine,
        )
        self.model, self.correlation, script = model, correlation, contract.script
        self._today = [
            math.log(asset.carry.spot / initial) for asset, initial in zip(model.assets, script.initial, strict=True)
        ]
        self._performances = np.exp(points) * [
            asset.carry.spot / initial for asset, initial in zip(model.assets, script.initial, strict=True)
        ]
        self._opening = Opening.of(script, model, self._performances)
        self.life, self.has_choices = script.maturity, script.has_choices
        self.is_irregular = bool(np.linalg.eigvalsh(correlation)[0] < _IRREGULAR_BELOW**2)
        self.is_over = script.maturity == 0 or not self._opening.alive.any()
        self._layouts: dict[int, Layout | None] = {}

    @cached_property
    def base(self) -> Scenario:
        life = self._contract.script.maturity
        return Scenario(
            self.model, [Atlas(asset, life) for asset in self.model.assets] if life else [], self.correlation
        )

    def in_market(self, model: Model, pinned: bool = False) -> Scenario:
        each = zip(model.assets, self.model.assets, self.base.atlases, strict=False)
        atlases = [
            atlas if own == usual else Atlas(own, self._contract.script.maturity, atlas) for own, usual, atlas in each
        ]
        return Scenario(model, atlases, self.correlation, pinned)

    def always_moves(self, level: int) -> bool:
        """Whether a march that is not pinned has the passes of one that is."""
        return self.is_over or all(map(all, self._layouts[level].moved))  # type: ignore[union-attr]

    def affords(self, level: int, share: float = 1) -> bool:
        """Whether that level's grid is within the limits, with `share` of the usual work."""
        if self.is_over:
            return True
        engine = self._engine
        most = share * _MOST_UPDATES / (1 if engine.solver == "fused" else _CSR_COST)
        if level not in self._layouts:
            self._layouts[level] = self._layout(level)
        if (layout := self._layouts[level]) is None or layout.updates > most:
            return False
        if not layout.lines:
            layout.place()
        return 8 * layout.box * (layout.most_grids + 1) <= min(_MOST_MEMORY, engine.backend.memory)

    def results(self, level: int, scenario: Scenario, contract: Contract | None = None) -> Array:
        """At each point the value, and with derivatives its gradient and upper Hessian in the log spots.

        `contract` differs from the usual one in its amounts alone.
        """
        n, script = len(self.correlation), (contract or self._contract).script
        opening = (
            self._opening
            if scenario.model is self.model and not contract
            else Opening.of(script, scenario.model, self._performances)
        )
        future = np.zeros((len(self._points), (n + 1) * (n + 2) // 2))
        if not self.is_over:
            found = self._marched(level, scenario, contract)
            future[:, : found.shape[1]] = found
        return opening.with_future(future)[:, : None if self._derivatives else 1]

    @cached_property
    def _states(self) -> list[States]:
        """Of each point, after today."""
        discrete, read = self._contract.compiler.discrete, self._contract.read_after(0)
        values = [self._opening.states[name].round(12) * (name in read) + 0.0 for name in discrete]
        return list(zip(*(each.tolist() for each in values), strict=True)) or [()] * len(self._points)

    @cached_property
    def _timeline(self) -> Timeline:
        clearance = math.inf
        for watch in self._contract.watches:
            for k, atlas in enumerate(self.base.atlases):
                for level in {watch.lows[k], watch.highs[k]} - {0.0, math.inf} if watch.start == 0 else ():
                    gaps = atlas.charts[0].to_z(self._points[:, k]) - atlas.charts[0].to_z(
                        math.log(level) - self._today[k]
                    )
                    # A spot that is past its level has knocked, or is sure to soon.
                    clearance = min(clearance, max(np.abs(gaps).min(), 1e-4 if len(gaps) == 1 else 0.05))
        return Timeline(self._contract, self.base.atlases, self.correlation, clearance, self._tol)

    def _layout(self, level: int) -> Layout | None:
        stops = self._timeline.stops(level, frozenset(self._states))
        axes = [Axis(atlas, [stop.time for stop in stops]) for atlas in self.base.atlases]
        layout, grids, each = (
            Layout(stops, axes, self.correlation, self._points, level, self._tol, self._derivatives),
            1,
            [],
        )
        for stop in reversed(stops):
            grids = next(
                (len(phase.compiled.sums) for phase in stop.phases if isinstance(phase.compiled, Event)), grids
            )
            each.append(grids)
        n = len(axes)
        layout.updates, layout.most_grids = float(layout.volumes[::-1] @ each) * (n * (n + 1) // 2 + n), 2 * max(each)
        return layout if np.isfinite(layout.updates) else None

    def _marched(self, level: int, scenario: Scenario, contract: Contract | None) -> Array:
        layout = self._layouts[level]
        assert layout
        if contract:
            layout = layout.with_stops(self._timeline.of_another(contract).stops(level, frozenset(self._states)))
        times = [stop.time for stop in layout.stops]
        axes = (
            layout.axes if scenario.atlases is self.base.atlases else [Axis(atlas, times) for atlas in scenario.atlases]
        )
        writer = Writer(
            self._contract,
            layout,
            axes,
            scenario.correlation,
            scenario.model.discount,
            self._today,
            scenario.pinned,
            scenario.kink_width,
        )

        spacing, centre = layout.stops[0].spacing, writer.centres[0]
        cells = np.array(
            [(axis.from_today(y) - z) / spacing for axis, y, z in zip(axes, self._points.T, centre, strict=True)]
        ).T
        first = np.floor(cells + 1e-3).astype(int) + FIRST_TAP
        ranges = [
            np.arange(low, high + LATTICE_TAPS) for low, high in zip(first.min(axis=0), first.max(axis=0), strict=True)
        ]
        window = np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1)
        read = self._contract.read_after(0)
        linear = [CONSTANT, *(name for name in self._contract.compiler.linear if name in read)]
        slots = [Slot(states, name) for states in sorted(set(self._states)) for name in linear]
        program, engine = writer.program(slots, window), self._engine
        with MEMORY_GATE.holding(8 * program.shape.size, engine.backend.memory):
            values = (
                engine.backend.lattice(program, engine.budget)
                if engine.solver == "fused"
                else march(engine.backend, program, engine.budget)
            )

        values, results = values.reshape(len(slots), *window.shape[:-1]), np.zeros(1)
        for name in linear:
            own = np.array([slots.index(Slot(states, name)) for states in self._states])
            in_cells = _interpolated(
                values, own, first - first.min(axis=0), cells - (first - FIRST_TAP), self._derivatives
            )
            results = results + in_cells * (self._opening.states[name][:, None] if name else 1)
        return self._in_log_spots(np.asarray(results), axes, spacing) if self._derivatives else np.asarray(results)

    def _in_log_spots(self, in_cells: Array, axes: list[Axis], spacing: float) -> Array:
        """By the chain rule."""
        n, (first, second) = len(axes), np.triu_indices(len(axes))
        slopes = np.empty((2, len(in_cells), n))
        for k, axis in enumerate(axes):
            step = spacing * axis.charts[0].scale / 2
            around = axis.from_today(self._points[:, k] + step * np.arange(-2, 3)[:, None])
            slopes[:, :, k] = _FIVE_POINTS @ (around - around[2]) / spacing / [[step], [step**2]]
        gradient, hessian = in_cells[:, 1 : 1 + n], in_cells[:, 1 + n :]
        hessian = hessian * slopes[0][:, first] * slopes[0][:, second] + (gradient * slopes[1])[:, first] * (
            first == second
        )
        return np.column_stack([in_cells[:, 0], gradient * slopes[0], hessian])


def _interpolated(values: Array, slots: Array, corners: Array, places: Array, derivatives: bool) -> Array:
    """At each point, from the nodes that start at its corner. `places` are within the middle cell of those."""
    count, n = places.shape
    taps = [
        (corners[:, k, None] + np.arange(LATTICE_TAPS)).reshape(count, *[1] * k, -1, *[1] * (n - 1 - k))
        for k in range(n)
    ]
    table = values[(slots.reshape(count, *[1] * n), *taps)]
    degrees, powers = 3 if derivatives else 1, np.arange(LATTICE_TAPS)
    falling = np.array([powers * 0 + 1, powers, powers * (powers - 1)])[:degrees]
    for k in range(n):
        weights = falling * places[:, k, None, None] ** np.maximum(powers - np.arange(degrees)[:, None], 0) @ LAGRANGE
        table = (weights @ table.reshape(count, LATTICE_TAPS, -1)).swapaxes(1, 2)
    return table.reshape(count, -1)[:, derivative_degrees(n) @ 3 ** np.arange(n)[::-1] if derivatives else [0]]
