"""One trade's measures: from one set of grids where its route has them, and otherwise by repricing."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from ..engine.differences import TINY, shares_grids, spot_step
from .measures import REPRICED_SPOT_STEP, Figure, Stencil, stencils
from .moves import Move
from .totals import combination
from .trades import Desk, Position, Trade, Value, World

VALUE, THETA = Figure("value"), Figure("theta")
Measures = dict[Figure, Value]


def measures_of(desk: Desk, trade: Trade, today: World, tomorrow: World) -> Callable[[], Measures]:
    """Starts the work, and returns what waits for it. A trade that fails has only its value, with the reason."""
    position = desk.position(trade, today)
    if isinstance(position, str):
        return lambda: {VALUE: Value(math.nan, math.nan, position)}
    needs, tiny = desk.needs(trade, today), TINY * shares_grids(position.route)
    shared = _on_shared_grids(
        desk, trade, today, position, dict(stencils(needs, today, spot_step(position.route), tiny))
    )
    later = desk.values(trade, [tomorrow])

    def measures() -> Measures:
        found = {figure: value for figure, value in shared().items() if math.isfinite(value.amount)}
        left = {figure: own for figure, own in stencils(needs, today, REPRICED_SPOT_STEP, 0) if figure not in found}
        if left or VALUE not in found:
            (value,) = desk.values(trade, [today], finer=True)()
            found = (
                {VALUE: value} if value.fault else {VALUE: value} | _repriced(desk, trade, today, value, left) | found
            )
        return found if found[VALUE].fault else found | {THETA: combination((1, -1), (*later(), found[VALUE]))}

    return measures


def _on_shared_grids(
    desk: Desk, trade: Trade, today: World, base: Position, figures: Mapping[Figure, Stencil]
) -> Callable[[], Measures]:
    is_tiny = {moves: stencil.is_tiny for stencil in figures.values() for moves in stencil.weights if moves}
    moved = {moves: desk.position(trade, desk.moved(today, moves)) for moves in is_tiny}
    positions: dict[tuple[Move, ...], Position] = {(): base}
    positions |= {moves: each for moves, each in moved.items() if isinstance(each, Position)}
    figures = {figure: stencil for figure, stencil in figures.items() if stencil.weights.keys() <= positions.keys()}
    weights = [[stencil.weights.get(moves, 0.0) for moves in positions] for stencil in figures.values()]
    tiny = [is_tiny.get(moves, True) for moves in positions]
    wait = desk.sums(list(positions.values()), tiny, np.reshape(weights, (len(figures), len(positions))))
    units = {VALUE: 1.0} | {figure: stencil.unit for figure, stencil in figures.items()}
    return lambda: {figure: combination([units[figure]], [value]) for figure, value in zip(units, wait(), strict=True)}


def _repriced(desk: Desk, trade: Trade, today: World, value: Value, figures: Mapping[Figure, Stencil]) -> Measures:
    edits = list(dict.fromkeys(moves for stencil in figures.values() for moves in stencil.weights if moves))
    found = desk.values(trade, [desk.moved(today, moves) for moves in edits], finer=True)()
    values = dict(zip(edits, found, strict=True)) | {(): value}
    return {
        figure: combination([unit * weight for weight in weights.values()], map(values.__getitem__, weights))
        for figure, (weights, unit, _) in figures.items()
    }
