"""Contracts in their markets, apart from the correlations: their layout, and their programs for each tiny move."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...markets.model import MarketQuotes, Model
from ...scheme.adi.program import Programs
from ...scheme.declarations import Run
from ...support.checks import Array
from ...support.errors import InputError
from ...support.lanes import largest, stacked
from ..greeks import Move, moved_model, tiny_step
from .deal import Deal
from .layout import Layout
from .marching import Request
from .meshes import FIRST_LEVEL
from .worst_of import Bonus, WorstOfDeal
from .writing import Program

_BONUS = 1e-5  # of the notional, whose slope is a chance
_LEAST_LEVEL = 4.0


class Grid(NamedTuple):
    level: float
    steps: float  # the factor on those of the layout

    @classmethod
    def after(cls, refinements: int) -> "Grid":
        return cls(FIRST_LEVEL * math.sqrt(2) ** refinements, 2.0**refinements)


class Case:
    """Its numbers may be Lanes. `contracts` then choose some of them, and otherwise only say how many are wanted."""

    def __init__(self, deal: Deal, quotes: MarketQuotes, model: Model, points: Array, tol: float) -> None:
        self.deal, self.model, self.points, self._quotes = deal, model, points, quotes
        self.layout = Layout(deal, model, points, tol)
        self._programs: dict[Move | None, Programs] = {None: Program(deal, self.layout, model, bumped=False).written}
        self._on_grid: dict[Grid, tuple[Run, float, Array]] = {}

    def step_of(self, move: Move, correlations: Array) -> Any:
        """Every program of a case has one layout, so a difference this small is smooth."""
        return _BONUS if move.name.endswith("chance") else tiny_step(self.model, correlations, self.deal.maturity, move)

    def programs(self, move: Move | None = None) -> Programs:
        """The correlations are not in them."""
        if move not in self._programs:
            assert move
            self._programs[move] = self._programs[None] if move.name == "cega" else self._moved(move)
        return self._programs[move]

    def programs_in(self, model: Model) -> Programs:
        """A market near the case's own, at its spots."""
        return self.programs() if model == self.model else Program(self.deal, self.layout, model, bumped=True).written

    def run_on(self, grid: Grid) -> tuple[Run, float]:
        """With no program and no correlations yet; and its updates."""
        if grid not in self._on_grid:
            layout, points = self.layout, [*self.layout.points(grid.level), 1, 1][:3]
            run = Run._make((0, 0, *grid, layout.slots, *points, 0, 1, 0, 0, 0))
            updates = layout.steps * grid.steps * layout.slots * math.prod(points)
            self._on_grid[grid] = run, updates, stacked((*run, updates))
        return self._on_grid[grid][:2]

    def request(self, programs: Programs, grid: Grid, contracts: Array, pairs: Array) -> Request:
        """`pairs` has each contract's correlations 01, 02 and 12."""
        self.run_on(grid)
        rows = self._on_grid[grid][2].take(contracts, axis=0, mode="clip")
        rows[:, -4:-1] = pairs
        return Request(programs, contracts, rows[:, :-1], rows[:, -1])

    def fixed_grid(self, points: int | None, steps: int | None) -> Grid:
        """With about that many points on the longest axis, and steps in all."""
        cells = float(largest(self.layout.points(FIRST_LEVEL))) - 1
        factor = steps / float(self.layout.steps) if steps else 0
        level = FIRST_LEVEL * (points - 1) / cells if points else max(FIRST_LEVEL * math.sqrt(factor), _LEAST_LEVEL)
        if level < _LEAST_LEVEL:
            least = math.ceil(cells * _LEAST_LEVEL / FIRST_LEVEL) + 1
            raise InputError(f"points is {points}: this contract's stretched grid needs at least {least}")
        return Grid(level, factor or (level / FIRST_LEVEL) ** 2)

    def _moved(self, move: Move) -> Programs:
        """Besides the usual moves, "call_chance" and "knock_in_chance" add a tiny payment at those ends of a note."""
        deal, model, step = self.deal, self.model, self.step_of(move, np.empty(0))
        if move.name in ("vega", "rho"):
            model = moved_model(self._quotes, move, step)
        else:
            assert isinstance(deal, WorstOfDeal)
            deal = deal.with_bonus(Bonus(step, deal.call_dates[move.number] if move.name == "call_chance" else None))
        return Program(deal, self.layout, model, bumped=model is not self.model).written
