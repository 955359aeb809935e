"""A contract in a market, apart from its correlations: its layout, and its program for each tiny move of its inputs."""

import math
from typing import NamedTuple

import numpy as np

from ...markets.model import MarketQuotes, Model
from ...scheme.declarations import Run
from ...support.checks import Array
from ...support.errors import InputError
from .deal import Deal
from .layout import Layout
from .marching import Request
from .meshes import FIRST_LEVEL
from .notes import Bonus, NoteDeal
from .writing import Program

# Every program of a case has one layout, so a difference this small is smooth.
BUMP = 1e-5
_LEAST_LEVEL = 4.0


class Move(NamedTuple):
    """Of one input, by BUMP."""

    name: str  # vega, cega, rho, call_chance or knock_in_chance
    number: int = 0  # of the asset, of the pair, or of the date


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

    def request(self, grid: Grid, pairs: tuple[float, ...], move: Move | None = None) -> Request:
        """`pairs` are the correlations 01, 02 and 12."""
        if move and move.name == "cega":
            moved = pairs[move.number] + step_of(move, pairs)
            pairs, move = (*pairs[: move.number], moved, *pairs[move.number + 1 :]), None
        if move not in self._programs:
            assert move
            self._programs[move] = self._moved(move)
        if grid not in self._on_grid:
            self._on_grid[grid] = Request.of(self._programs[None], self.layout, *grid)
        _, run, updates = self._on_grid[grid]
        return Request(self._programs[move], Run._make((*run[:-3], *pairs)), updates)

    def fixed_grid(self, points: int | None, steps: int | None) -> Grid:
        """With about that many points on the longest axis, and steps in all."""
        cells, factor = max(self.layout.points(FIRST_LEVEL)) - 1, (steps or 0) / self.layout.steps
        level = FIRST_LEVEL * (points - 1) / cells if points else max(FIRST_LEVEL * math.sqrt(factor), _LEAST_LEVEL)
        if level < _LEAST_LEVEL:
            least = math.ceil(cells * _LEAST_LEVEL / FIRST_LEVEL) + 1
            raise InputError(f"points is {points}: this contract's stretched grid needs at least {least}")
        return Grid(level, factor or (level / FIRST_LEVEL) ** 2)

    def _moved(self, move: Move) -> Array:
        deal, model = self.deal, self.model
        if move.name == "vega":
            model = self._quotes.model(vol_shifts=tuple(BUMP * (np.arange(3) == move.number)))
        elif move.name == "rho":
            model = self._quotes.model(rate_shift=BUMP)
        else:
            assert isinstance(deal, NoteDeal)
            deal = deal.with_bonus(Bonus((move.number, BUMP)) if move.name == "call_chance" else Bonus(knocked_in=BUMP))
        return Program(deal, self.layout, model, bumped=model is not self.model).table


def step_of(move: Move, pairs: tuple[float, ...]) -> float:
    """A correlation moves towards zero, so that it stays one."""
    return -BUMP if move.name == "cega" and pairs[move.number] > 0 else BUMP
