"""The grids of a family of contracts in one market: laid out and planned once for all of them."""

import functools
import math
from functools import cached_property

import numpy as np

from ...markets.model import Asset, Model
from ...support.checks import Array
from ...support.lanes import agreed, plain, stacked
from ..batch import Batch
from ..rules.cases import CONSTANT
from ..rules.contract import Contract
from ..rules.events import Slot, States
from ..rules.opening import Opening
from .axes import Axis
from .charts import Atlas
from .directions import decomposition, kinds_of_directions
from .layout import Layout, radius_for
from .numbers import of_some
from .plans import Plan, Reading, Scenario
from .rounding import rounded_correlations
from .timeline import REFINEMENT, Timeline
from .tracks import Track

# On five assets a whole level would take four times the memory. So grids are this share of one apart, and the error is
# judged as an irregular one.
_STRIDE_ON_FIVE = 0.5
_LEAST_CLEARANCE = 1e-4  # in z, of one spot from its barrier
_LEAST_CLEARANCE_OF_MANY = 0.05


def shared_by_a_family(batch: Batch) -> Array:
    """Some numbers for each row. A cash dividend is a share of the spot, and so ties the grids to that."""
    rounded = rounded_correlations(batch.correlation).reshape(len(batch), -1)
    pays_cash = np.isfinite(batch.quoted.first_cash)[:, None] if batch.quoted else False
    return np.column_stack([rounded, kinds_of_directions(batch.correlation), batch.spot * pays_cash])


class Grids:
    """The contract's numbers may be Lanes. Anything raises DisagreementError if the contracts cannot share it.

    `model` is the first contract's, and `spots` and `correlations` have a row for each. `points` are the logs of the
    spots to be read, over a contract's own. Only one contract may have more than one.
    """

    def __init__(
        self,
        contract: Contract,
        model: Model,
        spots: Array,
        correlations: Array,
        points: Array,
        tol: float,
        derivatives: bool,
    ) -> None:
        self.contract, self.points, self.tol, self.derivatives = contract, points, tol, derivatives
        self.life, self.assets, self.count = contract.script.maturity, len(model.assets), len(correlations)
        self.stride = _STRIDE_ON_FIVE if self.assets == 5 else 1.0
        self._rounded = agreed(rounded_correlations(correlations))
        self._decomposed = functools.cache(lambda speeds: decomposition(correlations * np.outer(speeds, speeds)))
        performances = spots / stacked(contract.script.initial)
        self._performances = (performances[:1] if (performances == performances[0]).all() else performances).T
        self._today = np.log(self._performances)

        self._model, self._atlases = model, [Atlas(each, self.life) for each in model.assets if self.life]
        self._bumped_atlases: dict[Asset, Atlas] = {}
        self.base = self.scenario(model, correlations, np.arange(self.count))
        self.is_over = self.life == 0 or not self._at_the_points(self.base.opening.alive).any()
        self._layouts: dict[int, tuple[Layout, float]] = {}
        self._plans: dict[int, Plan] = {}

    def scenario(self, model: Model, correlations: Array, contracts: Array) -> Scenario:
        """Of some of the contracts, at their own spots."""
        atlases = []
        for asset, usual, atlas in zip(model.assets, self._model.assets, self._atlases, strict=False):
            if asset is not usual and asset != usual:
                if asset not in self._bumped_atlases:
                    self._bumped_atlases[asset] = Atlas(asset, self.life, atlas)
                atlas = self._bumped_atlases[asset]
            atlases.append(atlas)
        performances = np.exp(self.points) * of_some(self._performances, contracts).T * np.ones((len(contracts), 1))
        opening = Opening.of(self.contract.script, model, performances, contracts)
        return Scenario(model, atlases, correlations, contracts, opening)

    @cached_property
    def timeline(self) -> Timeline:
        least = _LEAST_CLEARANCE if len(self.points) == 1 else _LEAST_CLEARANCE_OF_MANY
        clearances = np.full(len(self.points), math.inf)
        for watch in self.contract.watches:
            for k, (atlas, today) in enumerate(zip(self._atlases, self._today, strict=True)):
                for level in {watch.lows[k], watch.highs[k]} - {0.0, math.inf} if watch.start == 0 else ():
                    gaps = atlas.z_today(self.points[:, k]) - atlas.z_today(np.log(plain(level)) - today)
                    # A spot that is past its level has knocked, or is sure to soon.
                    clearances = np.minimum(clearances, np.maximum(np.abs(gaps), least))
        clearances = clearances.min(keepdims=True) if self.count == 1 else clearances
        return Timeline(self.contract, self._atlases, self._narrowest, clearances, self.tol, self.derivatives)

    def updates(self, level: int) -> float:
        """Of a node by a pass, in one contract's march. This needs no plan."""
        return self._layout(level)[1]

    def most_nodes(self, level: int) -> float:
        return float(self._layout(level)[0].volumes.max())

    def next_updates(self, level: int) -> float:
        """A cheap guess at those of the grid after this level's, which errs on the low side."""
        return 0.0 if self.is_over else self.updates(level) * REFINEMENT ** (self.stride * (self.assets - 1))

    def plan(self, level: int) -> Plan:
        if level not in self._plans:
            self._plans[level] = Plan(self._layout(level)[0], self._atlases, self._today, self.contract, self._reading)
        return self._plans[level]

    def _at_the_points(self, values: Array) -> Array:
        """From what each contract has, or else each point."""
        return values if self.count == 1 else np.array([agreed(values)])

    @cached_property
    def _narrowest(self) -> float:
        return math.sqrt(max(np.linalg.eigvalsh(self._rounded)[0], 0))

    @cached_property
    def _states(self) -> list[States]:
        """Of each point, after today."""
        discrete, read = self.contract.compiler.discrete, self.contract.read_after(0)
        values = [self.base.opening.states[name].round(12) * (name in read) + 0.0 for name in discrete]
        return list(zip(*(self._at_the_points(each).tolist() for each in values), strict=True)) or [()] * len(
            self.points
        )

    @cached_property
    def _reading(self) -> Reading:
        read = self.contract.read_after(0)
        names = [CONSTANT, *(name for name in self.contract.compiler.linear if name in read)]
        slots = [Slot(states, name) for states in sorted(set(self._states)) for name in names]
        parts = [(name, np.array([slots.index(Slot(states, name)) for states in self._states])) for name in names]
        return Reading(self.points, self.derivatives, slots, parts)

    @cached_property
    def _track(self) -> Track:
        return Track(self._atlases, self._rounded, self.points, self.life, radius_for(self.tol, self.assets))

    def _layout(self, level: int) -> tuple[Layout, float]:
        """With its updates."""
        if level not in self._layouts:
            stops = self.timeline.stops(level * self.stride, frozenset(self._states))
            axes, grids, n = [Axis(atlas, stops.times) for atlas in self._atlases], 1, self.assets
            how = level * self.stride, self.tol, self.derivatives, self.contract.script.has_choices
            layout = Layout(stops, axes, self._decomposed, self._narrowest, self._track, *how)
            each = [grids := date.grids or grids for date in reversed(stops.dates)]
            self._layouts[level] = layout, float(layout.volumes[::-1] @ each) * (n * (n + 1) // 2 + n)
        return self._layouts[level]
