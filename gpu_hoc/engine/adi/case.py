"""A contract in a market, apart from its correlations: its layout, and its program for each tiny move of its inputs."""

import math
from typing import NamedTuple

import numpy as np

from ...markets.model import MarketQuotes, Model
from ...scheme.declarations import Run
from ...support.checks import Array
from ...support.errors import InputError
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
    def __init__(self, deal: Deal, quotes: MarketQuotes, model: Model, points: Array, tol: float) -> None:
        self.deal, self.model, self.points, self._quotes = deal, model, points, quotes
        self.layout = Layout(deal, model, points, tol)
        self._programs: dict[Move | None, Array] = {None: Program(deal, self.layout, model, bumped=False).table}
        self._on_grid: dict[Grid, Request] = {}

    def step_of(self, move: Move, pairs: tuple[float, ...] = ()) -> float:
        """Every program of a case has one layout, so a difference this small is smooth."""
        if move.name.endswith("chance"):
            return _BONUS
        a, b, c = pairs or (0, 0, 0)
        n = len(self.model.assets)
        return tiny_step(self.model, np.array([[1, a, b], [a, 1, c], [b, c, 1]])[:n, :n], self.deal.maturity, move)

    def request(self, grid: Grid, pairs: tuple[float, ...], move: Move | None = None) -> Request:
        """`pairs` are the correlations 01, 02 and 12."""
        if move and move.name == "cega":
            moved = pairs[move.number] + self.step_of(move, pairs)
            pairs, move = (*pairs[: move.number], moved, *pairs[move.number + 1 :]), None
        if move not in self._programs:
            assert move
            self._programs[move] = self._moved(move)
        return self.request_of(self._programs[move], grid, pairs)

    def program_in(self, model: Model) -> Array:
        """A market near the case's own, at its spots."""
        return (
            self._programs[None] if model == self.model else Program(self.deal, self.layout, model, bumped=True).table
        )

    def request_of(self, program: Array, grid: Grid, pairs: tuple[float, ...]) -> Request:
        if grid not in self._on_grid:
            self._on_grid[grid] = Request.of(self._programs[None], self.layout, *grid)
        _, run, updates = self._on_grid[grid]
        return Request(program, Run._make((*run[:-3], *pairs)), updates)

    def fixed_grid(self, points: int | None, steps: int | None) -> Grid:
        """With about that many points on the longest axis, and steps in all."""
        cells, factor = max(self.layout.points(FIRST_LEVEL)) - 1, (steps or 0) / self.layout.steps
        level = FIRST_LEVEL * (points - 1) / cells if points else max(FIRST_LEVEL * math.sqrt(factor), _LEAST_LEVEL)
        if level < _LEAST_LEVEL:
            least = math.ceil(cells * _LEAST_LEVEL / FIRST_LEVEL) + 1
            raise InputError(f"points is {points}: this contract's stretched grid needs at least {least}")
        return Grid(level, factor or (level / FIRST_LEVEL) ** 2)

    def _moved(self, move: Move) -> Array:
        """Besides the usual moves, "call_chance" and "knock_in_chance" add a tiny payment at those ends of a note."""
        deal, model, step = self.deal, self.model, self.step_of(move)
        if move.name in ("vega", "rho"):
            model = moved_model(self._quotes, move, step)
        else:
            assert isinstance(deal, WorstOfDeal)
            deal = deal.with_bonus(Bonus(step, deal.call_dates[move.number] if move.name == "call_chance" else None))
        return Program(deal, self.layout, model, bumped=model is not self.model).table
