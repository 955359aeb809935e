"""A trade's risk measures, each as a difference of its values in edited markets."""

import math
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

from .moves import Move, assets_of
from .trades import World

MEASURES = ("value", "delta", "gamma", "vega", "cega", "dividend", "rho", "theta")
_ONE_PERCENT = 0.01


class _Bump(NamedTuple):
    measure: str
    unit: float  # the move that the measure is quoted for
    step: float  # that it is taken with, on each side


_BUMPS = {
    "spot": _Bump("delta", _ONE_PERCENT, 0.01),
    "vol": _Bump("vega", _ONE_PERCENT, 0.0025),
    "correlation": _Bump("cega", _ONE_PERCENT, 0.01),
    "dividend": _Bump("dividend", _ONE_PERCENT, 0.1),
    "rate": _Bump("rho", 1e-4, 0.001),
    "funding_spread": _Bump("rho", 1e-4, 0.001),
}


class Figure(NamedTuple):
    measure: str
    asset: str = ""  # as its key, like the next
    other: str = ""
    time: float = math.inf  # of a bucket

    @property
    def place(self) -> tuple[int, str, str, float]:
        """In a report: a parallel figure comes before its buckets."""
        return MEASURES.index(self.measure), self.asset, self.other, -1 if self.time == math.inf else self.time


# The weight of the value in each edited market.
Stencil = dict[tuple[Move, ...], float]


def stencils(needs: list[tuple[str, ...]], world: World) -> Iterator[tuple[Figure, Stencil]]:
    """For every measure but the value and theta. `needs` are the entries of the market file that a trade rests on."""
    wanted = dict.fromkeys((field.replace("discrete_dividends", "dividend"), tuple(rest)) for field, *rest in needs)
    for field, assets in (each for each in wanted if each[0] in _BUMPS):
        lines = [line for line in world.file.lines if line.field == field and assets_of(line) == assets]
        asset, other, *_ = (*_in_the_files_order(assets, world), "", "")
        figure = Figure(_BUMPS[field].measure, asset, other)
        near_one = field == "correlation" and any(abs(line.value) + _BUMPS[field].step > 1 for line in lines)
        side = -math.copysign(1, lines[0].value) if near_one else 0
        yield figure, _slope(Move(field, assets), side)
        # A quote to today accrues nothing.
        for time in sorted({line.time for line in lines if line.time}) if field != "dividend" else ():
            yield figure._replace(time=time), _slope(Move(field, assets, time=time), 0)
    yield from _gammas([assets[0] for field, assets in wanted if field == "spot"])


def _slope(move: Move, side: float) -> Stencil:
    """Central; or, with a `side`, of the same order from that side alone."""
    _, unit, step = _BUMPS[move.field]
    weights = {side: 2 * side, 2 * side: -side / 2, 0: -1.5 * side} if side else {1: 0.5, -1: -0.5}
    return {(move._replace(size=n * step),) if n else (): weight * unit / step for n, weight in weights.items()}


def _gammas(assets: list[str]) -> Iterator[tuple[Figure, Stencil]]:
    _, unit, step = _BUMPS["spot"]
    scale = (unit / step) ** 2

    def both_ways(names: tuple[str, ...], weight: float) -> Stencil:
        return {tuple(Move("spot", (name,), sign * step) for name in names): weight * scale for sign in (1, -1)}

    for asset in assets:
        yield Figure("gamma", asset, asset), both_ways((asset,), 1) | {(): -2 * scale}
    for one, other in combinations(sorted(assets), 2):
        cross = both_ways((one, other), 0.5) | both_ways((one,), -0.5) | both_ways((other,), -0.5) | {(): scale}
        yield from ((Figure("gamma", *pair), cross) for pair in ((one, other), (other, one)))


def _in_the_files_order(assets: tuple[str, ...], world: World) -> list[str]:
    first = {line.asset: line.row for line in world.file.lines[::-1] if line.field == "spot"}
    return sorted(assets, key=lambda asset: first.get(asset, math.inf))
