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


REPRICED_SPOT_STEP = 0.01
_BUMPS = {
    "spot": _Bump("delta", _ONE_PERCENT, REPRICED_SPOT_STEP),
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


VALUE, THETA = Figure("value"), Figure("theta")
Edits = tuple[Move, ...]
TOMORROW = (Move("day", ()),)  # the same quotes, a calendar day later
_DAY = 1 / 365


class Stencil(NamedTuple):
    weights: dict[Edits, float]  # of the value in each edited market, for a Greek per unit of its input
    unit: float  # what that is multiplied by in a report
    is_tiny: bool = False


def stencils(needs: list[tuple[str, ...]], world: World, spot_step: float, tiny: float) -> dict[Figure, Stencil]:
    """For every measure but the value. `needs` are the entries of the market file that a trade rests on.

    With `tiny`, slopes are taken from one side, over that share of their steps. Those are linear, so a parallel
    figure is then the sum of its buckets.
    """
    wanted = dict.fromkeys((field.replace("discrete_dividends", "dividend"), tuple(rest)) for field, *rest in needs)
    found = {THETA: Stencil({TOMORROW: 1 / _DAY, (): -1 / _DAY}, _DAY)}
    for field, assets in (each for each in wanted if each[0] in _BUMPS):
        lines = [line for line in world.file.lines if line.field == field and assets_of(line) == assets]
        asset, other, *_ = (*_in_the_files_order(assets, world), "", "")
        figure, side = Figure(_BUMPS[field].measure, asset, other), 1.0 if tiny else 0.0
        if field == "correlation" and (tiny or any(abs(line.value) + _BUMPS[field].step > 1 for line in lines)):
            side = -math.copysign(1, lines[0].value)
        # A quote to today accrues nothing.
        times = sorted({line.time for line in lines if line.time}) if field != "dividend" else []
        buckets = {figure._replace(time=time): _slope(Move(field, assets, time=time), side, tiny) for time in times}
        is_their_sum = tiny and buckets and all(line.time is not None for line in lines)
        found[figure] = _sum([*buckets.values()]) if is_their_sum else _slope(Move(field, assets), side, tiny)
        found |= buckets
    return found | dict(_gammas([assets[0] for field, assets in wanted if field == "spot"], spot_step))


def _slope(move: Move, side: float, tiny: float) -> Stencil:
    """Central; or, with a `side`, from that side alone."""
    _, unit, step = _BUMPS[move.field]
    weights = {side: 2 * side, 2 * side: -side / 2, 0: -1.5 * side} if side else {1: 0.5, -1: -0.5}
    weights = {side * tiny: side / tiny, 0: -side / tiny} if tiny else weights
    return Stencil(
        {(move._replace(size=n * step),) if n else (): w / step for n, w in weights.items()}, unit, bool(tiny)
    )


def _sum(parts: list[Stencil]) -> Stencil:
    weights = dict.fromkeys((edits for part in parts for edits in part.weights), 0.0)
    return parts[0]._replace(weights={edits: sum(part.weights.get(edits, 0) for part in parts) for edits in weights})


def _gammas(assets: list[str], step: float) -> Iterator[tuple[Figure, Stencil]]:
    unit, scale = _BUMPS["spot"].unit ** 2, 1 / step**2

    def both_ways(names: tuple[str, ...], weight: float) -> dict[Edits, float]:
        return {tuple(Move("spot", (name,), sign * step) for name in names): weight * scale for sign in (1, -1)}

    for asset in assets:
        yield Figure("gamma", asset, asset), Stencil(both_ways((asset,), 1) | {(): -2 * scale}, unit)
    for one, other in combinations(sorted(assets), 2):
        cross = both_ways((one, other), 0.5) | both_ways((one,), -0.5) | both_ways((other,), -0.5) | {(): scale}
        yield from ((Figure("gamma", *pair), Stencil(cross, unit)) for pair in ((one, other), (other, one)))


def _in_the_files_order(assets: tuple[str, ...], world: World) -> list[str]:
    first = {line.asset: line.row for line in world.file.lines[::-1] if line.field == "spot"}
    return sorted(assets, key=lambda asset: first.get(asset, math.inf))
