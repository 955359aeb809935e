"""Refines one contract until its price, its Greeks and its chances are as accurate as promised."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...scheme.declarations import GREEK_TARGET, ROUGH_FLOOR, ROUNDING, TRUNCATION_SHARE
from ...support.checks import Array
from ...support.errors import InputError
from ..batch import NOTE, Batch
from ..greeks import InSpots, Move, allowance, by_name, parameter_moves
from ..result import CHANCE_TOLERANCE, Columns
from ..routes import ADI, greek_leeway
from ..settings import Settings
from ..solve import Engine
from ..variants import Figures, Found
from .case import Case, Grid
from .extrapolation import erratic_error, extrapolated
from .marching import Work

# The `promise` and `greeks` audits set these.
# By American exercise and the number of assets: the refinements of the first grid. Coarser ones can agree by chance,
# so they are left out where that costs little.
_FIRST_GRID = ((2, 0, 0), (2, 1, 0))
# For each of these that the correlations' least eigenvalue is below, the first grid is one level finer.
_NEARLY_SINGULAR = (0.08, 0.02)
# A grid that only the Greeks ask for may take this many updates of a node.
_MOST_FOR_GREEKS = 4e8
_EXTRA_GRIDS = 4
# Every Greek's error includes this share of its allowance, unless someone has a choice.
_FLOOR = 0.03
# This share of a surface's spots may be left to marches of their own.
_PRICED_SINGLY = 0.01
# Within this many deviations of a wall, the errors of delta and gamma follow no order.
_BESIDE_A_WALL = 0.15
# An American contract with a time value below this share of the allowed error is exercised.
_NO_TIME_VALUE = 0.02


class Asked(NamedTuple):
    tol: float
    leeway: float
    greeks: bool
    chances: bool
    points: int | None
    steps: int | None
    in_spots_only: bool

    @classmethod
    def of(cls, batch: Batch, settings: Settings, tol: float) -> "Asked":
        chances, grid = settings.chances and batch.product == NOTE, (settings.points, settings.steps)
        return cls(tol, greek_leeway(batch, ADI), settings.greeks, chances, *grid, settings.in_spots_only)


@dataclass
class Valuation:
    """All is in the deal's own unit of money, with the points that are read on the first axis."""

    case: Case
    correlation: Array
    allowed: Array
    scale: Array
    leeway: float
    asked: Asked
    engine: Engine

    def __post_init__(self) -> None:
        self._pairs = _pairs_of(self.correlation)
        self._in_spots = InSpots(self.case.model, self.case.points, self.correlation) if self.asked.greeks else None
        self._grids: list[Grid] = []
        self._history: list[Array] = []  # the entries on each
        self._results: list[Array] = []  # and what they are made from
        self._fixed = bool(self.asked.points or self.asked.steps)

    def columns(self) -> Work[Columns]:
        yield from self._refine()
        if not self._history:
            return {"price": np.nan * self.allowed, "error": np.inf + self.allowed}
        values, errors, exercised = self._best
        columns = {
            "price": np.clip(values[:, 0], *self.case.deal.bounds()),
            "error": errors[:, 0],
            "exercised": exercised,
        }
        if self._in_spots:
            errors = errors + self._floor(values)
            columns |= self._in_spots.greeks(values)
            columns |= {f"{name}_error": each for name, each in self._in_spots.greeks(errors).items()}
            if not self.asked.in_spots_only:
                columns |= yield from self._parameter_greeks(exercised)
        if self.asked.chances:
            columns |= yield from self._chances()
        return columns

    def _refine(self) -> Work[None]:
        if self._fixed:
            yield from self._march([self._fixed_grid()])
            return
        assets, deal = len(self.correlation), self.case.deal
        least = np.linalg.eigvalsh(self.correlation)[0] if assets > 2 else 1 - abs(self._pairs[0])
        first = _FIRST_GRID[deal.american_from < deal.maturity][assets - 1] + sum(
            least < each for each in _NEARLY_SINGULAR
        )
        while first >= 0 and not self._affords(first + 2):
            first -= 1
        if first < 0:
            return
        yield from self._march([Grid.after(first + n) for n in range(3)])
        extra = 0
        while True:
            (values, errors, _), refinements = self._best, first + len(self._grids)
            if not np.isfinite(values[:, 0]).all():
                return
            missed = np.count_nonzero(errors[:, 0] > self.allowed)
            if missed <= _PRICED_SINGLY * len(self.allowed):
                if not self._in_spots:
                    return
                settled = not (errors > GREEK_TARGET * allowance(values, self.scale, self.leeway))[:, 1:].any()
                if settled or extra == _EXTRA_GRIDS or not self._affords(refinements, _MOST_FOR_GREEKS):
                    return
                extra += 1
            if not self._affords(refinements):
                return
            yield from self._march([Grid.after(refinements)])

    def _march(self, grids: list[Grid]) -> Work[None]:
        self._grids += grids
        for results in (yield [self.case.request(grid, self._pairs) for grid in grids]):
            results[:, 0] += self.case.deal.offset
            self._results.append(results)
            self._history.append(self._in_spots.entries(results) if self._in_spots else results[:, :1])
        values, errors = self._extrapolated()
        self._best = values, errors, self._exercise_today(values, errors)

    def _affords(self, refinements: int, most_updates: float = np.inf) -> bool:
        request = self.case.request(Grid.after(refinements), self._pairs)
        return request.affordable(self.engine) and request.updates <= most_updates

    def _fixed_grid(self) -> Grid:
        grid = self.case.fixed_grid(self.asked.points, self.asked.steps)
        needed, room = self.case.request(grid, self._pairs).bytes_needed(self.engine), self.engine.backend.memory
        if needed > min(room, 8 * 2**31):
            field = "points" if self.asked.points else "steps"
            raise InputError(
                f"{field} is {getattr(self.asked, field)}: the grids need {needed / 1e9:,.1f} GB of memory, which is "
                f"past the limit; use fewer {field}"
            )
        return grid

    def _extrapolated(self) -> tuple[Array, Array]:
        if self._fixed:
            return self._history[0].copy(), np.nan * self._history[0]
        deal = self.case.deal
        values, errors = extrapolated(self._history, deal.ratio)
        if self._in_spots:
            beside = self._beside_a_wall()
            errors[beside, 1:-1] = np.maximum(errors, erratic_error(self._history))[beside, 1:-1]
        errors[:, 0] = np.maximum(errors[:, 0], deal.hidden / self._grids[-1].level ** 3)
        errors[:, 0] += TRUNCATION_SHARE * self.allowed + deal.watch.residual + ROUNDING * np.abs(values[:, 0])
        return values, errors

    def _beside_a_wall(self) -> Array:
        """The points whose derivatives are read from nodes that lie mostly on one side of them."""
        watch, points = self.case.deal.watch, self.case.points
        deviations = np.sqrt([axis.path.variance[-1] for axis in self.case.layout.axes])
        clearance = np.minimum(points - watch.lower, watch.upper - points)
        return np.asarray((clearance < _BESIDE_A_WALL * deviations).any(axis=1) & (watch.walls_from == 0))

    def _exercise_today(self, values: Array, errors: Array) -> Array:
        """Puts in the payoff and its Greeks where that is best. Any gap from an American's grids joins the errors."""
        deal = self.case.deal
        if (payoff := deal.exercise_today(self.case.points)) is None:
            return np.zeros(len(values), dtype=bool)
        american = deal.american_from == 0
        exercised = (payoff[:, 0] > 0) & (values[:, 0] <= payoff[:, 0] + american * _NO_TIME_VALUE * self.allowed)
        exact = self._in_spots.entries(payoff) if self._in_spots else payoff[:, :1]
        gaps = np.fmax(errors, np.abs(values - exact)) * american
        if self._in_spots:
            exact[:, -1] = gaps[:, -1] = 0
        values[exercised], errors[exercised, 1:] = exact[exercised], gaps[exercised, 1:]
        return exercised

    def _floor(self, values: Array) -> Array:
        deal = self.case.deal
        rough = deal.choice_dates or deal.american_from < deal.maturity or deal.watch.residual
        return (ROUGH_FLOOR if rough else _FLOOR) * allowance(values, self.scale, self.leeway)

    def _parameter_greeks(self, exercised: Array) -> Work[Columns]:
        n, moves = len(self.correlation), parameter_moves(len(self.correlation))
        slopes, errors = np.zeros((2, 1, len(moves))) if exercised.all() else (yield from self._slopes(moves))
        named = by_name(errors + self._floor(slopes), n)
        return by_name(slopes, n) | {f"{name}_error": each for name, each in named.items()}

    def _chances(self) -> Work[Columns]:
        """An issuer's best choice does not change with a tiny bonus, to first order."""
        dates = np.array(self.case.deal.call_dates)
        moves = [*(Move("call_chance", n) for n in range(len(dates))), Move("knock_in_chance")]
        slopes, errors = yield from self._slopes(moves, CHANCE_TOLERANCE)
        chances = np.clip(slopes, 0, 1)
        return {
            "call_chance": chances[:, :-1],
            "knock_in_chance": chances[:, -1],
            "expected_life": dates[-1] - chances[:, :-1] @ (dates[-1] - dates),
            "chance_error": errors.max(axis=1) + ROUGH_FLOOR * CHANCE_TOLERANCE,
        }

    def figures(self, figures: Figures) -> Work[Found | None]:
        """None if the contract has no grid."""
        columns = yield from self.columns()
        if not np.isfinite(columns["error"]).all():
            return None
        if columns["exercised"].any() and (payoff := self.case.deal.exercise_today(self.case.points)) is not None:
            return figures.of_payoff(payoff[0])._replace(error=columns["error"].item())
        markets = [(self.case.program_in(each.model), _pairs_of(each.correlation)) for each in figures.variants]
        changes: dict[tuple[int, int], float] = {}  # of each variant, on each grid

        def on(numbers: list[int], places: range) -> Work[Array]:
            needed = np.flatnonzero(figures.weights[numbers, 1:].any(axis=0)).tolist()
            asked = [(variant, place) for variant in needed for place in places if (variant, place) not in changes]
            found = yield [self.case.request_of(markets[n][0], self._grids[place], markets[n][1]) for n, place in asked]
            for (n, place), (results,) in zip(asked, found, strict=True):
                change = results[0] + self.case.deal.offset - self._results[place][0, 0]
                changes[n, place] = change + figures.variants[n].change_in(results)
            every = range(len(markets))
            return np.array(
                [
                    figures.of(self._results[p][0, 0], [changes.get((n, p), 0) for n in every])[:, numbers]
                    for p in places
                ]
            )

        values, errors = yield from self._settled(len(figures.weights), on)
        return Found(columns["price"].item(), columns["error"].item(), values[0], (errors + self._floor(values))[0])

    def _slopes(self, moves: list[Move], allowed: float | None = None) -> Work[tuple[Array, Array]]:
        """Of the price, in each move."""

        def on(numbers: list[int], places: range) -> Work[Array]:
            found = yield [self.case.request(self._grids[p], self._pairs, moves[n]) for p in places for n in numbers]
            values = np.array(found)[:, :, 0].reshape(len(places), len(numbers), -1).swapaxes(1, 2)
            changes = values + self.case.deal.offset - np.array([self._history[place][:, :1] for place in places])
            return changes / [self.case.step_of(moves[number], self._pairs) for number in numbers]

        return self._settled(len(moves), on, allowed)

    def _settled(
        self, count: int, on: Callable[[list[int], range], Work[Array]], allowed: float | None = None
    ) -> Work[tuple[Array, Array]]:
        """So many figures and their errors. `on` gives some of them on some grids, as (grids, points, figures).

        They start on the two grids before the price's last, which mostly suffice. An American's start on its last
        three, as they jump from grid to grid with the boundary's place among the nodes.
        """
        values, errors = np.empty((2, len(self.allowed), count))
        histories: list[list[Array]] = [[] for _ in range(count)]
        unsettled, grids = list(range(count)), len(self._grids)
        erratic = self.case.deal.american_from < self.case.deal.maturity
        wanted = range(max(grids - 3, 0), grids if erratic else max(grids - 1, 1))
        while unsettled:
            found = yield from on(unsettled, wanted)
            for number, own in zip(unsettled, np.moveaxis(found, -1, 0), strict=True):
                (history := histories[number]).extend(own)
                values[:, number], errors[:, number] = (
                    (history[0], np.nan) if self._fixed else extrapolated(history, self.case.deal.ratio)
                )
                if erratic and not self._fixed:
                    errors[:, number] = np.maximum(errors[:, number], erratic_error(history))
            limit = GREEK_TARGET * (allowed or allowance(values, self.scale, self.leeway))
            unsettled = np.flatnonzero((errors > limit).any(axis=0)).tolist()
            wanted = range(wanted.stop, wanted.stop + 1)
            if unsettled and wanted.start == len(self._grids):
                refinements = round(np.log2(self._grids[-1].steps)) + 1
                if wanted.start >= grids + _EXTRA_GRIDS or not self._affords(
                    refinements, _MOST_FOR_GREEKS / len(unsettled)
                ):
                    break
                yield from self._march([Grid.after(refinements)])
        return values, errors


def _pairs_of(correlation: Array) -> tuple[float, ...]:
    """Those of 01, 02 and 12."""
    return tuple(correlation[i, j].item() if j < len(correlation) else 0.0 for i, j in combinations(range(3), 2))
