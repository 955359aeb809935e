"""One trade's measures: from one set of grids where its route has them, and otherwise by repricing."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from ..engine.differences import TINY, shares_grids, spot_step, takes_differences
from .measures import REPRICED_SPOT_STEP, TOMORROW, VALUE, Edits, Figure, Stencil, stencils
from .totals import combination
from .trades import Desk, Position, Trade, Value, World

Measures = dict[Figure, Value]


class Risk:
    def __init__(self, desk: Desk, today: World, tomorrow: World) -> None:
        self._desk, self._today, self._tomorrow = desk, today, tomorrow

    def of(self, trade: Trade) -> Callable[[], Measures]:
        """Starts the work, and returns what waits for it. A trade that fails has only its value, with the reason."""
        position = self._desk.position(trade, self._today)
        if isinstance(position, str):
            return lambda: {VALUE: Value(math.nan, math.nan, position)}
        needs, route = self._desk.needs(trade, self._today), position.route
        figures = stencils(needs, self._today, spot_step(route), TINY * shares_grids(route))
        shared = self._on_shared_grids(trade, position, figures if takes_differences(route) else {})

        def measures() -> Measures:
            found = {figure: value for figure, value in shared().items() if math.isfinite(value.amount)}
            every = stencils(needs, self._today, REPRICED_SPOT_STEP, 0)
            left = {figure: stencil for figure, stencil in every.items() if figure not in found}
            return self._repriced(trade, left) | found if left else found

        return measures

    def _world(self, edits: Edits) -> World:
        return self._tomorrow if edits == TOMORROW else self._desk.moved(self._today, edits) if edits else self._today

    def _on_shared_grids(
        self, trade: Trade, base: Position, figures: Mapping[Figure, Stencil]
    ) -> Callable[[], Measures]:
        is_tiny = {edits: stencil.is_tiny for stencil in figures.values() for edits in stencil.weights if edits}
        moved = {
            edits: self._desk.position(trade, self._tomorrow)
            if edits == TOMORROW
            else self._desk.in_near_market(trade, base, self._world(edits))
            for edits in is_tiny
        }
        positions: dict[Edits, Position] = {(): base}
        positions |= {edits: each for edits, each in moved.items() if isinstance(each, Position)}
        figures = {figure: own for figure, own in figures.items() if own.weights.keys() <= positions.keys()}
        weights = [[stencil.weights.get(edits, 0.0) for edits in positions] for stencil in figures.values()]
        tiny = [is_tiny.get(edits, True) for edits in positions]
        wait = self._desk.sums(list(positions.values()), tiny, np.reshape(weights, (len(figures), len(positions))))
        units = {VALUE: 1.0} | {figure: stencil.unit for figure, stencil in figures.items()}
        return lambda: {figure: combination([units[figure]], [own]) for figure, own in zip(units, wait(), strict=True)}

    def _repriced(self, trade: Trade, figures: Mapping[Figure, Stencil]) -> Measures:
        (value,) = self._desk.values(trade, [self._today], finer=True)()
        if value.fault:
            return {VALUE: value}
        edits = list(dict.fromkeys(each for stencil in figures.values() for each in stencil.weights if each))
        found = self._desk.values(trade, list(map(self._world, edits)), finer=True)()
        values = dict(zip(edits, found, strict=True)) | {(): value}
        return {VALUE: value} | {
            figure: combination([unit * weight for weight in weights.values()], map(values.__getitem__, weights))
            for figure, (weights, unit, _) in figures.items()
        }
