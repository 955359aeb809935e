"""One contract in one market, marched on any of its grids and read at some spots."""

import math
from collections.abc import Generator, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from ...markets.model import Asset, Model
from ...products.script import Act, Script
from ...scheme.lattice import Program, march
from ...support.checks import Array
from ...support.errors import BackendError
from ..rules.cases import CONSTANT
from ..rules.contract import Contract
from ..rules.events import Slot, States
from ..rules.opening import Opening
from ..solve import MEMORY_GATE, Engine
from .axes import Axis
from .charts import Atlas
from .layout import Layout, radius_for
from .plans import Plan, Reading, Scenario
from .timeline import REFINEMENT, Timeline
from .tracks import Track

# No march takes more than this, in bytes and in updates of a node by one pass.
_MOST_MEMORY = 3.0e9
MOST_UPDATES = 1e11
# The csr solver takes this many times the memory, and is allowed less work by the second factor.
_CSR_MEMORY = 2
_CSR_COST = 130
# Below this deviation along the correlations' narrowest direction, the error is irregular.
_IRREGULAR_BELOW = 0.2
# On five assets a whole level would take four times the memory. So grids are this share of one apart, and the error is
# judged as an irregular one.
_STRIDE_ON_FIVE = 0.5
_LEAST_CLEARANCE = 1e-4  # in z, of one spot from its barrier
_LEAST_CLEARANCE_OF_MANY = 0.05
Outcome = TypeVar("Outcome")
Work = Generator[list[Program], list[Array], Outcome]


class Slopes(NamedTuple):
    """What the adjoint gives on one grid."""

    values: Array  # that the march reads
    in_table: Array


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
        self._contract, self._points, self._tol, self._engine = contract, points, tol, engine
        self._derivatives = derivatives
        self.life, self.has_choices = contract.script.maturity, contract.script.has_choices
        self.base = self._scenario(model, [Atlas(each, self.life) for each in model.assets if self.life], correlation)
        self._stride = _STRIDE_ON_FIVE if len(correlation) == 5 else 1.0
        self.narrowest = math.sqrt(max(np.linalg.eigvalsh(correlation)[0], 0))
        self.is_over = self.life == 0 or not self.base.opening.alive.any()
        self._layouts: dict[int, tuple[Layout, float]] = {}
        self._plans: dict[int, Plan] = {}
        self._atlases: dict[Asset, Atlas] = {}
        self._results: dict[int, Array] = {}  # in the base market
        self._slopes: dict[int, Slopes] = {}

    @cached_property
    def is_irregular(self) -> bool:
        """Whether the error changes irregularly from grid to grid."""
        if self.narrowest < _IRREGULAR_BELOW or self._stride < 1:
            return True
        return not self.is_over and self._timeline.drops_before_a_jump

    def in_market(self, model: Model, correlation: Array) -> Scenario:
        """At the same spots."""
        if model == self.base.model and np.array_equal(correlation, self.base.correlation):
            return self.base
        for asset, usual, atlas in zip(model.assets, self.base.model.assets, self.base.atlases, strict=False):
            if asset not in self._atlases or asset == usual:
                self._atlases[asset] = atlas if asset == usual else Atlas(asset, self.life, atlas)
        return self._scenario(model, [self._atlases[asset] for asset in model.assets if self.life], correlation)

    def of_another(self, script: Script, model: Model) -> "Marches":
        how = self._points, self._tol, self._derivatives, self._engine
        return Marches(Contract(script), model, self.base.correlation, *how)

    def affords(self, level: int, most_updates: float = MOST_UPDATES, adjoint: bool = False) -> bool:
        """Whether that level's grid is within the limits."""
        if self.is_over:
            return True
        is_fused, memory = self._engine.solver == "fused", min(_MOST_MEMORY, self._engine.backend.memory)
        layout, updates = self._layout(level)
        # Two grids in single precision are the least that a march needs.
        most_updates = min(most_updates, MOST_UPDATES / (1 if is_fused else _CSR_COST))
        if not (updates <= most_updates and 8 * layout.volumes.max() <= memory):
            return False
        program = self.plan(level).adjoint if adjoint else self.plan(level).program
        return program.bytes_needed * (1 if is_fused else _CSR_MEMORY) <= memory

    def next_updates(self, level: int) -> float:
        """A cheap guess at those of the grid after this level's, which errs on the low side."""
        growth = REFINEMENT ** (self._stride * (len(self.base.correlation) - 1))
        return 0.0 if self.is_over else self._layout(level)[1] * growth

    def results(self, level: int, scenarios: Sequence[Scenario]) -> Work[list[Array]]:
        """For each, at each point: the value, and with derivatives its gradient and upper Hessian in the log spots."""
        others = [each for each in scenarios if each is not self.base]
        is_known = level in self._results or len(others) == len(scenarios)
        marched = others if is_known else [*others, self.base]
        futures = [np.zeros((len(self._points), 1))] * len(marched)
        if marched and not self.is_over:
            plan = self.plan(level)
            frames = list(map(plan.frame, marched))
            found = yield plan.programs(frames)
            each = zip(frames, marched, found, strict=True)
            futures = [plan.read(frame, own.opening, values, self._derivatives) for frame, own, values in each]
        today = [own.opening.with_future(self._padded(future)) for own, future in zip(marched, futures, strict=True)]
        if not is_known:
            self._results[level] = today.pop()
        ordered = [self._results[level] if each is self.base else today.pop(0) for each in scenarios]
        return [results[:, : None if self._derivatives else 1] for results in ordered]

    def results_with_slopes(self, level: int) -> Work[None]:
        """The adjoint starts with the price's own march. So where both will be needed, this saves one."""
        if self.affords(level, adjoint=True) and (slopes := (yield from self._adjoint(level))):
            plan, opening = self.plan(level), self.base.opening
            future = plan.read(plan.table.base, opening, slopes.values, self._derivatives)
            self._results[level] = opening.with_future(self._padded(future))

    def changes(self, level: int, scenarios: Sequence[Scenario]) -> Work[Array]:
        """Of the first point's value, in markets that differ from the base by a tiny move. One adjoint serves all."""
        if all(each is self.base for each in scenarios):
            return np.zeros(len(scenarios))
        slopes = yield from self._adjoint(level)
        values = [own.opening.with_future(self._future(level, slopes, own))[0, 0] for own in (self.base, *scenarios)]
        return np.array(values[1:]) - values[0]

    def endings(self, level: int) -> Work[list[tuple[Act, float, float]]]:
        """Each way in which the contract may end from the first point: the act, the contract's flag, and the chance."""
        slopes, opening = (yield from self._adjoint(level)), self.base.opening
        if act := opening.ended_by(self._future(level, slopes, self.base)):
            return [(act, float(opening.states[self._contract.flag][0]), 1.0)]
        if slopes is None:
            return []
        return [(act, flag, weight * slopes.in_table[place]) for act, flag, weight, place in self.plan(level).endings()]

    def _adjoint(self, level: int) -> Work[Slopes | None]:
        if not self.is_over and level not in self._slopes:
            plan = self.plan(level)
            (found,) = yield [plan.adjoint]
            reads = plan.adjoint.shape.reads
            self._slopes[level] = Slopes(found[:reads], found[reads : reads + plan.table.size])
        return self._slopes.get(level)

    def _future(self, level: int, slopes: Slopes | None, scenario: Scenario) -> Array:
        """The value of going on, to first order."""
        if slopes is None:
            return self._padded(np.zeros((1, 1)))
        plan = self.plan(level)
        frame = plan.frame(scenario)
        # Not by BLAS, whose threads take longer to wake than this takes.
        change = np.einsum("i,i", slopes.in_table, plan.table.in_market(frame) - plan.table.numbers)
        return self._padded(plan.read(frame, scenario.opening, slopes.values, False) + change)

    def _padded(self, future: Array) -> Array:
        results = np.zeros_like(self.base.opening.paid)
        results[:, : future.shape[1]] = future
        return results

    def _scenario(self, model: Model, atlases: list[Atlas], correlation: Array) -> Scenario:
        script = self._contract.script
        today = np.array([asset.carry.spot for asset in model.assets]) / script.initial
        opening = Opening.of(script, model, np.exp(self._points) * today)
        return Scenario(model, atlases, correlation, np.log(today).tolist(), opening)

    @cached_property
    def _states(self) -> list[States]:
        """Of each point, after today."""
        discrete, read = self._contract.compiler.discrete, self._contract.read_after(0)
        values = [self.base.opening.states[name].round(12) * (name in read) + 0.0 for name in discrete]
        return list(zip(*(each.tolist() for each in values), strict=True)) or [()] * len(self._points)

    @cached_property
    def _reading(self) -> Reading:
        read = self._contract.read_after(0)
        names = [CONSTANT, *(name for name in self._contract.compiler.linear if name in read)]
        slots = [Slot(states, name) for states in sorted(set(self._states)) for name in names]
        parts = [(name, np.array([slots.index(Slot(states, name)) for states in self._states])) for name in names]
        return Reading(self._points, slots, parts)

    @cached_property
    def _timeline(self) -> Timeline:
        clearance, least = math.inf, _LEAST_CLEARANCE if len(self._points) == 1 else _LEAST_CLEARANCE_OF_MANY
        for watch in self._contract.watches:
            for k, (atlas, today) in enumerate(zip(self.base.atlases, self.base.today, strict=True)):
                for level in {watch.lows[k], watch.highs[k]} - {0.0, math.inf} if watch.start == 0 else ():
                    gaps = atlas.z_today(self._points[:, k]) - atlas.z_today(math.log(level) - today)
                    # A spot that is past its level has knocked, or is sure to soon.
                    clearance = min(clearance, max(np.abs(gaps).min(), least))
        return Timeline(self._contract, self.base.atlases, self.narrowest, clearance, self._tol, self._derivatives)

    @cached_property
    def _track(self) -> Track:
        radius = radius_for(self._tol, len(self.base.atlases))
        return Track(self.base.atlases, self.base.correlation, self._points, self.life, radius)

    def _layout(self, level: int) -> tuple[Layout, float]:
        """With its updates."""
        if level not in self._layouts:
            stops = self._timeline.stops(level * self._stride, frozenset(self._states))
            axes, grids = [Axis(atlas, stops.times) for atlas in self.base.atlases], 1
            how = level * self._stride, self._tol, self._derivatives, self.has_choices
            layout = Layout(stops, axes, self.base.correlation, self.narrowest, self._track, *how)
            each = [grids := date.grids or grids for date in reversed(stops.dates)]
            n = len(axes)
            self._layouts[level] = layout, float(layout.volumes[::-1] @ each) * (n * (n + 1) // 2 + n)
        return self._layouts[level]

    def plan(self, level: int) -> Plan:
        if level not in self._plans:
            self._plans[level] = Plan(self._layout(level)[0], self.base, self._contract, self._reading)
        return self._plans[level]


def perform(programs: Sequence[Program], engine: Engine) -> list[Array]:
    backend, needed = engine.backend, max((program.bytes_needed for program in programs), default=0)
    try:
        with MEMORY_GATE.holding(needed, backend.memory):
            if engine.solver == "fused":
                return backend.lattice(programs, engine.budget)
            return [march(backend, program, engine.budget) for program in programs]
    except MemoryError:
        raise BackendError(
            f"the {backend.name} back end ran out of memory on one contract that needs {needed / 1e6:,.0f} MB; "
            "free some memory, or raise tol"
        ) from None
