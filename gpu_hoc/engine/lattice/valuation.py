"""Refines contracts on the lattice until their prices, Greeks and chances are as accurate as promised."""

from collections.abc import Callable, Sequence

import numpy as np

from ...markets.model import MarketQuotes
from ...scheme.declarations import ROUGH_FLOOR
from ...support.checks import Array
from ..greeks import InSpots, allowance, by_name, moved_correlation, moved_model, parameter_moves, tiny_step
from ..result import CHANCE_TOLERANCE, Columns
from ..together import side_by_side
from ..variants import Figures
from .figures import ByAdjoint, ByMarches
from .marches import MOST_UPDATES, Marches
from .programs import Work
from .timeline import LEVELS

# The error follows no one order: levels pass between nodes, and corners and watching converge slowly. So nothing is
# extrapolated, and the error is the largest of these multiples of the changes, from the last back. The `lattice` audit
# sets them.
_OF_CHANGES = (1.5, 0.6)
_OF_IRREGULAR_CHANGES = (2.2, 1.3, 0.5)
# The share of the allowed error that is added for what no refinement shows.
_UNSEEN = 0.1
_UNSEEN_IN_SLOPES = 0.25
FIRST_GRIDS = 3
# Where the error is irregular, or with a choice, there are up to so many while each takes only these updates.
_IRREGULAR_GRIDS = 10
_GRIDS_WITH_A_CHOICE = 6
_FOR_A_LOOK = 3e7
# Short of that, below this deviation along the narrowest direction, there are up to so many of these fewer updates.
_NARROW = 0.35
_GRIDS_IF_NARROW = 5
_FOR_A_GLANCE = 2e6
# Greeks may take so many more grids than the price, each with these updates.
_EXTRA_GRIDS = 2
_FOR_GREEKS = 6e8
# The figures of a report go past two grids only while each kind takes these updates on a grid.
_FOR_FIGURES = 1e9
_ADJOINT_COST = 3.5  # in marches


def estimated(history: Sequence[Array], irregular: bool) -> tuple[Array, Array]:
    """The value on the finest grid, and its error."""
    changes = np.abs(np.diff(history[-4:], axis=0))[::-1]
    factors = _OF_IRREGULAR_CHANGES if irregular else _OF_CHANGES
    return history[-1], np.max([factor * change for factor, change in zip(factors, changes, strict=False)], axis=0)


class Valuation:
    """All is for a notional of 1, or in money for an option. Arrays have a row for each contract or point.

    Each contract is refined as it would be alone. Where they disagree on how, anything raises PartingError.
    """

    def __init__(self, marches: Marches, quotes: MarketQuotes, allowed: Array, scale: Array, leeway: float) -> None:
        self._marches, self._quotes, self._allowed, self._scale, self._leeway = marches, quotes, allowed, scale, leeway
        self._history: list[Array] = []  # on each level
        self._for_the_price = 0  # how many of those the price needed

    def columns(self, in_spots: InSpots | None, slopes_follow: bool, for_figures: bool = False) -> Work[Columns]:
        """The price; and with `in_spots`, delta, gamma and theta. `slopes_follow` if the adjoint will be needed.

        A report has so many figures that they nearly always need it on the third grid too, if they may take that.
        """
        marches, extra, self._in_spots = self._marches, 0, in_spots
        if not marches.affords(FIRST_GRIDS - 1):
            return {"price": np.nan * self._allowed, "error": np.inf + self._allowed}
        with_slopes = (FIRST_GRIDS - 1) * slopes_follow
        with_slopes += for_figures and marches.affords(FIRST_GRIDS - 1, _FOR_FIGURES / _ADJOINT_COST)
        yield from side_by_side([self._first(level, level < with_slopes) for level in range(FIRST_GRIDS)])
        while len(self._history) < FIRST_GRIDS or self._is_worth_a_look():
            yield from self._refine()
        while True:
            values, errors = estimated(self._history, marches.is_irregular)
            errors[:, 0] += _UNSEEN * self._allowed * (not marches.grids.is_over)
            priced = marches.all(errors[:, 0] <= self._allowed)
            is_settled = ~(errors > (1 - ROUGH_FLOOR) * self._allowance(values))[:, 1:].any(axis=1)
            is_finite = marches.all(np.isfinite(values[:, 0]))
            if not is_finite or (priced and (extra == _EXTRA_GRIDS or marches.all(is_settled))):
                break
            level = len(self._history)
            if level == LEVELS or not marches.affords(level, _FOR_GREEKS if priced else MOST_UPDATES):
                break
            extra += priced
            yield from self._refine()
        self._for_the_price = len(self._history) - extra
        columns = {"price": values[:, 0], "error": errors[:, 0], "exercised": np.zeros(len(values), dtype=bool)}
        if in_spots:
            columns |= _with_errors(in_spots.greeks, values, errors + ROUGH_FLOOR * self._allowance(values))
        return columns

    def parameter_greeks(self) -> Work[Columns]:
        marches, model, correlations = self._marches, self._marches.base.model, self._marches.base.correlations
        moves, scenarios = parameter_moves(len(model.assets)), []
        steps = [tiny_step(model, correlations, marches.grids.life, move) for move in moves]
        for move, step in zip(moves, steps, strict=True):
            if move.name == "cega":
                scenarios.append(marches.in_market(model, moved_correlation(correlations, move, step)))
            else:
                scenarios.append(marches.in_market(moved_model(self._quotes, move, step), correlations))

        def on(level: int) -> Work[Array]:
            return (yield from marches.changes(level, scenarios)) / np.column_stack(np.broadcast_arrays(*steps))

        found, errors = yield from self._settled(on, self._allowance, adjoint=True)
        return _with_errors(lambda each: by_name(each, len(model.assets)), found, errors)

    def figures(self, figures: Figures) -> Work[tuple[Array, Array]]:
        found = np.empty((2, len(figures.weights)))
        for rows in figures.by_cost():
            own = figures.only(rows)
            is_tiny = all(each.is_tiny for each in own.variants)
            on = ByAdjoint(self._marches, own).on if is_tiny else ByMarches(self._marches, own).on
            most = _FOR_FIGURES / (_ADJOINT_COST if is_tiny else len(own.variants))
            found[:, rows] = np.vstack((yield from self._settled(on, self._allowance, is_tiny, most)))
        return found[0], found[1]

    def chances(self, dates: Array) -> Work[Columns]:
        """Of notes, whose contract is flagged by its knock-in."""
        at_maturity = self._marches.grids.contract.script.steps[-1].acts[-1]
        places = {round(date, 12): n for n, date in enumerate(dates.tolist())}

        def on(level: int) -> Work[Array]:
            chances = np.zeros((len(self._allowed), len(dates) + 1))
            for act, knocked_in, chance in (yield from self._marches.endings(level)):
                chances[:, places[act.time]] += chance * (act != at_maturity)
                chances[:, -1] += chance * knocked_in
            return chances

        def allowed(chances: Array) -> Array:
            return np.full_like(chances, CHANCE_TOLERANCE)

        chances, errors = yield from self._settled(on, allowed, adjoint=True, further=_FOR_A_LOOK)
        chances = chances.clip(0, 1)
        return {
            "call_chance": chances[:, :-1],
            "knock_in_chance": chances[:, -1],
            "expected_life": dates[-1] - chances[:, :-1] @ (dates[-1] - dates),
            "chance_error": errors.max(axis=1),
        }

    def _settled(
        self,
        on: Callable[[int], Work[Array]],
        allowed: Callable[[Array], Array],
        adjoint: bool,
        most: float = 0,
        further: float = _FOR_GREEKS,
    ) -> Work[tuple[Array, Array]]:
        """Figures that each grid gives, and their errors, once the price is known.

        They start on the two grids before the price's last, which mostly suffice. An irregular error needs
        three. After the first two, no grid has more than `most` updates, if that is given; and past the price's last,
        none has more than `further`.
        """
        marches, count = self._marches, self._for_the_price
        is_rough, history = marches.is_irregular, list[Array]()
        first = count - 3
        while first and not marches.affords(first + 1, adjoint=adjoint):
            first -= 1
        for level in range(first, min(count + _EXTRA_GRIDS, LEVELS)):
            updates = most if most and len(history) > 1 else MOST_UPDATES if level < count else further
            if history and not marches.affords(level, updates, adjoint):
                break
            history.append((yield from on(level)))
            if len(history) > 1 + is_rough:
                values, errors = estimated(history, is_rough)
                if marches.all((errors <= (1 - _UNSEEN_IN_SLOPES) * allowed(values)).all(axis=1)):
                    break
        values, errors = estimated(history, is_rough) if len(history) > 1 else (history[0], np.inf + history[0])
        return values, errors + _UNSEEN_IN_SLOPES * allowed(values)

    def _is_worth_a_look(self) -> bool:
        """Coarse grids can agree on a wrong value: as a choice's kink passes between nodes, or until they resolve the
        gap between two assets that move as one."""
        marches, grids, level = self._marches, self._marches.grids, len(self._history)
        has_choices = grids.contract.script.has_choices
        most = _IRREGULAR_GRIDS if marches.is_irregular else _GRIDS_WITH_A_CHOICE if has_choices else 0
        updates = _FOR_GREEKS if marches.is_irregular and level == FIRST_GRIDS else _FOR_A_LOOK
        if not most and marches.is_narrower_than(_NARROW):
            most, updates = _GRIDS_IF_NARROW, _FOR_A_GLANCE
        return level < most and grids.next_updates(level - 1) <= updates and marches.affords(level, updates)

    def _first(self, level: int, with_slopes: bool) -> Work[None]:
        """The marches keep what this gives."""
        if with_slopes:
            yield from self._marches.results_with_slopes(level)
        yield from self._marches.results(level, [self._marches.base])

    def _refine(self) -> Work[None]:
        (results,) = yield from self._marches.results(len(self._history), [self._marches.base])
        self._history.append(self._in_spots.entries(results) if self._in_spots else results[:, :1])

    def _allowance(self, values: Array) -> Array:
        return allowance(values, self._scale, self._leeway)


def _with_errors(named: Callable[[Array], Columns], values: Array, errors: Array) -> Columns:
    return named(values) | {f"{name}_error": each for name, each in named(errors).items()}
