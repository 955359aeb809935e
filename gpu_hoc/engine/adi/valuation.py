"""Refines contracts until their prices, their Greeks and their chances are as accurate as promised.

Those of one case go through the same grids for as long as each would alone. Where they differ, each part starts
again with the marches that it has.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...scheme.declarations import GREEK_TARGET, ROUGH_FLOOR, ROUNDING, TRUNCATION_SHARE
from ...support.checks import Array
from ...support.errors import InputError
from ...support.lanes import DisagreementError, agreed, plain, stacked
from ..batch import NOTE, Batch
from ..greeks import InSpots, Move, allowance, by_name, moved_correlation, parameter_moves
from ..result import CHANCE_TOLERANCE, Columns
from ..routes import ADI, LATTICE, Route, greek_leeway
from ..settings import Settings
from ..solve import Engine
from ..together import side_by_side
from ..variants import Figures, Found
from .case import Case, Grid
from .extrapolation import erratic_error, extrapolated
from .marching import Request, Work, bytes_needed, fits_the_limits

# The `promise` and `greeks` audits set these.
# By American exercise and the number of assets: the refinements of the first grid. Coarser ones can agree by chance,
# so they are left out where that costs little.
_FIRST_GRID = ((2, 0, 0), (2, 1, 0))
# For each of these that the correlations' least eigenvalue is below, the first grid is one level finer.
_NEARLY_SINGULAR = (0.08, 0.02)
# A grid that only the Greeks ask for may take this many updates of a node.
_MOST_FOR_GREEKS = 4e8
_EXTRA_GRIDS = 4
# A two-asset note whose grid needs more updates than this over tol is sooner priced on the lattice. That is so where
# no wall can stand for daily watching.
_BEFORE_THE_LATTICE = 2e3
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
    most_updates: float  # of a grid that the price needs

    @classmethod
    def of(cls, batch: Batch, settings: Settings, tol: float, leaves_to: Route | None = None) -> "Asked":
        """`leaves_to` is the route that prices what this one does not."""
        chances, grid = settings.chances and batch.product == NOTE, (settings.points, settings.steps)
        has_a_quicker_way = leaves_to is LATTICE and batch.product == NOTE and batch.assets == 2
        most = _BEFORE_THE_LATTICE / min(tol, 1e-4) if has_a_quicker_way else np.inf
        return cls(tol, greek_leeway(batch, ADI), settings.greeks, chances, *grid, settings.in_spots_only, most)


class Contracts(NamedTuple):
    """Some of a case's. Entries are those contracts, or else the points at which the only one is read."""

    places: Array  # among the case's
    correlations: Array
    allowed: Array  # of each entry, like the next
    scale: Array
    marched: dict[Hashable, Array]  # each entry's results, by the grid and the move

    def take(self, part: Array) -> "Contracts":
        marched = {key: results[part] for key, results in self.marched.items()}
        return Contracts(self.places[part], self.correlations[part], self.allowed[part], self.scale[part], marched)


class _PartingError(DisagreementError):
    """On the grids to take. Unlike a disagreement on the plan, this leaves the case good for all."""


class Valuation:
    """All is in the deal's own unit of money, with the entries on the first axis."""

    def __init__(self, case: Case, contracts: Contracts, asked: Asked, engine: Engine) -> None:
        self.case, self.asked, self.engine, self._contracts = case, asked, engine, contracts
        self.allowed, self._pairs = contracts.allowed, _pairs_of(contracts.correlations)
        self._assets, self._in_spots = len(case.model.assets), None
        if asked.greeks:
            spots = self._rows(stacked([asset.carry.spot for asset in case.model.assets]))
            points = case.points.repeat(len(contracts.places), axis=0)
            self._in_spots = InSpots(case.model, points, contracts.correlations, spots)
        self._grids: list[Grid] = []
        self._history: list[Array] = []  # the entries on each
        self._fixed = bool(asked.points or asked.steps)

    def columns(self) -> Work[Columns]:
        try:
            return (yield from self._columns())
        except _PartingError as error:
            parts = error.parts
        each = (Valuation(self.case, self._contracts.take(part), self.asked, self.engine) for part in parts)
        found, columns = (yield from side_by_side([own.columns() for own in each])), Columns()
        for part, own in zip(parts, found, strict=True):
            for name, values in own.items():
                if name not in columns:
                    columns[name] = np.full((len(self.allowed), *values.shape[1:]), np.nan)
                columns[name][part] = values
        return columns

    def _columns(self) -> Work[Columns]:
        yield from self._refine()
        if not self._history:
            return {"price": np.nan * self.allowed, "error": np.inf + self.allowed}
        values, errors, exercised = self._best
        columns = {"price": np.clip(values[:, 0], *self.case.deal.bounds()), "error": errors[:, 0]}
        columns["exercised"] = exercised
        if self._in_spots:
            errors = errors + self._floor(values)
            columns |= self._in_spots.greeks(values)
            columns |= {f"{name}_error": each for name, each in self._in_spots.greeks(errors).items()}
            if not self.asked.in_spots_only:
                columns |= yield from self._parameter_greeks(exercised)
        if self.asked.chances:
            columns |= yield from self._chances()
        return columns

    def _own(self, number: Any) -> Any:
        """These contracts' values of one of the case's numbers."""
        return number if (values := plain(number)) is number else values[self._contracts.places]

    def _rows(self, array: Array) -> Array:
        """The same for an array that has a row for each of the case's entries, or one for all."""
        is_by_contract = len(array) > 1 and len(self.case.points) == 1
        return array[self._contracts.places] if is_by_contract else array

    def _count(self, holds: Array) -> Array:
        """For each contract: how often it does, at all of its points."""
        count = len(self._contracts.places)
        return np.array([np.count_nonzero(holds)]) if count == 1 else holds.reshape(count, -1).sum(axis=1)

    def _refine(self) -> Work[None]:
        if self._fixed:
            yield from self._march([self._fixed_grid()])
            return
        deal, correlations = self.case.deal, self._contracts.correlations
        least = np.linalg.eigvalsh(correlations)[:, 0] if self._assets > 2 else 1 - np.abs(self._pairs[:, 0])
        first = _FIRST_GRID[deal.american_from < deal.maturity][self._assets - 1]
        first += int(_agreed((least[:, None] < _NEARLY_SINGULAR).sum(axis=1)))
        while first >= 0 and not self._affords(first + 2, self.asked.most_updates):
            first -= 1
        if first < 0:
            return
        yield from self._march([Grid.after(first + n) for n in range(3)])
        extra = 0
        while True:
            (values, errors, _), refinements = self._best, first + len(self._grids)
            if _agreed(self._count(~np.isfinite(values[:, 0])) > 0):
                return
            if _agreed(self._count(errors[:, 0] > self.allowed) <= _PRICED_SINGLY * len(self.case.points)):
                if not self._in_spots:
                    return
                settled = _agreed(self._count((errors > GREEK_TARGET * self._allowance(values))[:, 1:]) == 0)
                if settled or extra == _EXTRA_GRIDS or not self._affords(refinements, _MOST_FOR_GREEKS):
                    return
                extra += 1
            elif not self._affords(refinements, self.asked.most_updates):
                return
            yield from self._march([Grid.after(refinements)])

    def _march(self, grids: list[Grid]) -> Work[None]:
        self._grids += grids
        for results in (yield from self._results([(grid, None) for grid in grids])):
            self._history.append(self._in_spots.entries(results) if self._in_spots else results[:, :1])
        values, errors = self._extrapolated()
        self._best = values, errors, self._exercise_today(values, errors)

    def _results(self, wanted: Sequence[tuple[Grid, Move | None]]) -> Work[list[Array]]:
        case, (places, correlations, *_, marched), requests = self.case, self._contracts, {}
        for grid, move in (each for each in wanted if each not in marched):
            pairs = self._pairs
            if move and move.name == "cega":
                pairs = _pairs_of(moved_correlation(correlations, move, case.step_of(move, correlations)))
            requests[grid, move] = case.request(case.programs(move), grid, places, pairs)
        for key, results in zip(requests, (yield [*requests.values()]) if requests else (), strict=True):
            results[:, 0] += self._own(case.deal.offset)
            marched[key] = results
        return [marched[key] for key in wanted]

    def _affords(self, refinements: int, most_updates: float) -> bool:
        fits = self._own(fits_the_limits(*self.case.run_on(Grid.after(refinements)), self.engine, most_updates))
        return bool(_agreed(fits) if np.ndim(fits) else fits)

    def _fixed_grid(self) -> Grid:
        grid = self.case.fixed_grid(self.asked.points, self.asked.steps)
        needed = np.max(plain(bytes_needed(self.case.run_on(grid)[0], self.engine)))
        if needed > min(self.engine.backend.memory, 8 * 2**31):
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
        errors[:, 0] = np.maximum(errors[:, 0], self._own(deal.hidden) / self._grids[-1].level ** 3)
        errors[:, 0] += (
            TRUNCATION_SHARE * self.allowed + self._own(deal.watch.residual) + ROUNDING * np.abs(values[:, 0])
        )
        return values, errors

    def _beside_a_wall(self) -> Array:
        """The points whose derivatives are read from nodes that lie mostly on one side of them."""
        watch, points = self.case.deal.watch, self.case.points
        deviations = np.sqrt([axis.path.variance[-1] for axis in self.case.layout.axes])
        clearance = self._rows(np.minimum(points - stacked(watch.lower), stacked(watch.upper) - points))
        beside = (clearance < _BESIDE_A_WALL * deviations).any(axis=1) & (watch.walls_from == 0)
        return np.broadcast_to(beside, len(self.allowed))

    def _exercise_today(self, values: Array, errors: Array) -> Array:
        """Puts in the payoff and its Greeks where that is best. Any gap from an American's grids joins the errors."""
        deal = self.case.deal
        if (payoff := deal.exercise_today(self.case.points)) is None:
            return np.zeros(len(values), dtype=bool)
        payoff = np.broadcast_to(self._rows(payoff), (len(values), payoff.shape[1]))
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
        return (ROUGH_FLOOR if rough else _FLOOR) * self._allowance(values)

    def _allowance(self, values: Array) -> Array:
        return allowance(values, self._contracts.scale, self.asked.leeway)

    def _parameter_greeks(self, exercised: Array) -> Work[Columns]:
        n, moves, is_over = self._assets, parameter_moves(self._assets), _agreed(self._count(~exercised) == 0)
        slopes, errors = np.zeros((2, len(exercised), len(moves))) if is_over else (yield from self._slopes(moves))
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
        """Of one contract. None if its price misses the tolerance."""
        columns = yield from self.columns()
        if not (columns["error"] <= self.allowed).all():
            return None
        if columns["exercised"].any() and (payoff := self.case.deal.exercise_today(self.case.points)) is not None:
            return figures.of_payoff(payoff[0])._replace(error=columns["error"].item())
        markets = [(self.case.programs_in(each.model), _pairs_of(each.correlation[None])) for each in figures.variants]
        changes: dict[tuple[int, int], float] = {}  # of each variant, on each grid

        def request(variant: int, place: int) -> Request:
            programs, pairs = markets[variant]
            return self.case.request(programs, self._grids[place], self._contracts.places, pairs)

        def on(numbers: list[int], places: range) -> Work[Array]:
            needed = np.flatnonzero(figures.weights[numbers, 1:].any(axis=0)).tolist()
            asked = [(variant, place) for variant in needed for place in places if (variant, place) not in changes]
            for (n, place), (results,) in zip(asked, (yield [request(*each) for each in asked]), strict=True):
                change = results[0] + self.case.deal.offset - self._history[place][0, 0]
                changes[n, place] = change + figures.variants[n].change_in(results)
            each = ((self._history[p][0, 0], [changes.get((n, p), 0) for n in range(len(markets))]) for p in places)
            return np.array([figures.of(*own)[:, numbers] for own in each])

        values, errors = yield from self._settled(len(figures.weights), on)
        return Found(columns["price"].item(), columns["error"].item(), values[0], (errors + self._floor(values))[0])

    def _slopes(self, moves: list[Move], allowed: float | None = None) -> Work[tuple[Array, Array]]:
        """Of the price, in each move."""

        def on(numbers: list[int], places: range) -> Work[Array]:
            found = yield from self._results([(self._grids[p], moves[n]) for p in places for n in numbers])
            values = np.array(found)[:, :, 0].reshape(len(places), len(numbers), -1).swapaxes(1, 2)
            changes = values - np.array([self._history[place][:, :1] for place in places])
            steps = (self.case.step_of(moves[number], self._contracts.correlations) for number in numbers)
            return changes / np.column_stack(np.broadcast_arrays(*steps))

        return self._settled(len(moves), on, allowed)

    def _settled(
        self, count: int, on: Callable[[list[int], range], Work[Array]], allowed: float | None = None
    ) -> Work[tuple[Array, Array]]:
        """So many figures and their errors. `on` gives some of them on some grids, as (grids, entries, figures).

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
            limit = GREEK_TARGET * (allowed or self._allowance(values))
            is_over = (errors > limit).reshape(len(self._contracts.places), -1, count).any(axis=1)
            unsettled = np.flatnonzero(_agreed(np.asarray(is_over))).tolist()
            wanted = range(wanted.stop, wanted.stop + 1)
            if unsettled and wanted.start == len(self._grids):
                refinements = round(np.log2(self._grids[-1].steps)) + 1
                if wanted.start >= grids + _EXTRA_GRIDS or not self._affords(
                    refinements, _MOST_FOR_GREEKS / len(unsettled)
                ):
                    break
                yield from self._march([Grid.after(refinements)])
        return values, errors


def _agreed(answers: Array) -> Any:
    return agreed(answers, _PartingError)


def _pairs_of(correlations: Array) -> Array:
    """For each matrix, those of 01, 02 and 12."""
    whole, n = np.zeros((len(correlations), 3, 3)), correlations.shape[-1]
    whole[:, :n, :n] = correlations
    return whole.reshape(-1, 9).take((1, 2, 5), axis=1)
