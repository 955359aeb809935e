"""Refines one contract on the lattice until its price, its Greeks and its chances are as accurate as promised."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...markets.model import MarketQuotes
from ...products.expressions import NAME, Node, number
from ...products.rules import CHOICES, REDEEM
from ...products.script import Act, Script
from ...scheme.declarations import GREEK_TARGET, ROUGH_FLOOR
from ...support.checks import Array
from ..greeks import InSpots, Move, allowance, by_name, moved_correlation, moved_model, parameter_moves, tiny_step
from ..result import CHANCE_TOLERANCE, Columns
from .marches import KINK_FOR_SLOPES, Marches
from .timeline import LEVELS, Contract

# The error follows no one order: levels pass between nodes, and corners and watching converge slowly. So nothing is
# extrapolated, and the error is the largest of these multiples of the changes, from the last back. The `lattice` audit
# sets them.
_OF_CHANGES = (1.5, 0.6)
_OF_IRREGULAR_CHANGES = (2.2, 1.3, 0.5)
# The share of the allowed error that is added for what no refinement shows.
_UNSEEN = 0.1
_FIRST_GRIDS = 3
# Where the error is irregular, or with a choice, there are up to so many while each takes only this share of the
# limit on work.
_IRREGULAR_GRIDS = 10
_GRIDS_WITH_A_CHOICE = 6
_SHARE_FOR_A_LOOK = 1e-3
# Greeks may take so many more grids than the price, each with this share of the usual limit on work.
_EXTRA_GRIDS = 2
_SHARE_FOR_GREEKS = 0.02
_BONUS = 1e-4  # of the notional, whose slope is a chance


def estimated(history: Sequence[Array], irregular: bool) -> tuple[Array, Array]:
    """The value on the finest grid, and its error."""
    changes = np.abs(np.diff(history[-4:], axis=0))[::-1]
    factors = _OF_IRREGULAR_CHANGES if irregular else _OF_CHANGES
    return history[-1], np.max([factor * change for factor, change in zip(factors, changes, strict=False)], axis=0)


class Valuation:
    """All is for a notional of 1, or in money for an option. Arrays have the points on their first axis."""

    def __init__(self, marches: Marches, quotes: MarketQuotes, allowed: Array, scale: Array, leeway: float) -> None:
        self._marches, self._quotes, self._allowed, self._scale, self._leeway = marches, quotes, allowed, scale, leeway
        self._history: list[Array] = []  # on each level
        self._for_slopes: dict[tuple[int, bool], Array] = {}

    def columns(self, in_spots: InSpots | None, slopes: bool) -> Columns:
        """With `in_spots`, also delta, gamma and theta; with `slopes`, the other Greeks."""
        marches, extra, self._in_spots = self._marches, 0, in_spots
        if not marches.affords(_FIRST_GRIDS - 1):
            return {"price": np.nan * self._allowed, "error": np.inf + self._allowed}
        while len(self._history) < _FIRST_GRIDS or self._is_worth_a_look():
            self._refine()
        while True:
            values, errors = estimated(self._history, marches.is_irregular)
            errors[:, 0] += _UNSEEN * self._allowed * (not marches.is_over)
            priced = bool((errors[:, 0] <= self._allowed).all())
            settled = not (errors > GREEK_TARGET * self._allowance(values))[:, 1:].any()
            if not np.isfinite(values[:, 0]).all() or (priced and (settled or extra == _EXTRA_GRIDS)):
                break
            if len(self._history) == LEVELS or not marches.affords(
                len(self._history), _SHARE_FOR_GREEKS if priced else 1
            ):
                break
            extra += priced
            self._refine()
        columns = {"price": values[:, 0], "error": errors[:, 0], "exercised": np.zeros(len(values), dtype=bool)}
        if in_spots:
            columns |= _with_errors(in_spots.greeks, values, errors + ROUGH_FLOOR * self._allowance(values))
        if slopes and priced:
            n = len(marches.correlation)
            found, errors = self._slopes([self._slope_in(move) for move in parameter_moves(n)], self._allowance)
            columns |= _with_errors(lambda each: by_name(each, n), found, errors + ROUGH_FLOOR * self._allowance(found))
        return columns

    def chances(self, script: Script, dates: Array) -> Columns:
        """Of a note. Each is the slope of its price in a tiny bonus, which changes no choice to first order."""
        marches = self._marches
        smooth = replace(marches.base, kink_width=KINK_FOR_SLOPES)

        def slope_in(bonus: Callable[[Act], Node | None]) -> Callable[[int], Array]:
            up, down = (
                Contract(_with_bonus(script, bonus, size, marches.model.discount)) for size in (_BONUS, -_BONUS)
            )
            return lambda level: (
                (marches.results(level, smooth, up) - marches.results(level, smooth, down))[:, 0] / (2 * _BONUS)
            )

        def called_on(date: float) -> Callable[[Act], Node | None]:
            at_maturity = script.steps[-1].acts[-1]
            return lambda act: number(1) if act.time == round(date, 12) and act is not at_maturity else None

        bonuses = [*map(called_on, dates.tolist()), lambda act: Node(NAME, ("knocked_in",))]
        chances, errors = self._slopes(list(map(slope_in, bonuses)), lambda each: CHANCE_TOLERANCE + 0 * each)
        chances = chances.clip(0, 1)
        return {
            "call_chance": chances[:, :-1],
            "knock_in_chance": chances[:, -1],
            "expected_life": dates[-1] - chances[:, :-1] @ (dates[-1] - dates),
            "chance_error": errors.max(axis=1) + ROUGH_FLOOR * CHANCE_TOLERANCE,
        }

    def _is_worth_a_look(self) -> bool:
        """Coarse grids can agree on a wrong value: as a choice's kink passes between nodes, or until they resolve the
        gap between two assets that move as one."""
        marches, level = self._marches, len(self._history)
        most = _IRREGULAR_GRIDS if marches.is_irregular else _GRIDS_WITH_A_CHOICE if marches.has_choices else 0
        share = _SHARE_FOR_GREEKS if marches.is_irregular and level == _FIRST_GRIDS else _SHARE_FOR_A_LOOK
        return level < most and marches.affords(level, share)

    def _refine(self) -> None:
        level = len(self._history)
        self._marches.affords(level)
        results = self._marches.results(level, self._marches.base)
        self._history.append(self._in_spots.entries(results) if self._in_spots else results)

    def _allowance(self, values: Array) -> Array:
        return allowance(values, self._scale, self._leeway)

    def _slope_in(self, move: Move) -> Callable[[int], Array]:
        """On a level. A bumped march has the same passes as the one that it is compared with, so their edges cancel."""
        marches = self._marches
        step = tiny_step(marches.model, marches.correlation, marches.life, move)
        if move.name == "cega":
            bumped = replace(marches.base, correlation=moved_correlation(marches.correlation, move, step))
        else:
            # A frame that followed the forward would move the levels between the nodes, and magnify what that does.
            bumped = marches.in_market(moved_model(self._quotes, move, step), pinned=move.name == "rho")

        bumped = replace(bumped, kink_width=KINK_FOR_SLOPES)

        def on(level: int) -> Array:
            return (marches.results(level, bumped)[:, 0] - self._unbumped(level, bumped.pinned)) / step

        return on

    def _unbumped(self, level: int, pinned: bool) -> Array:
        """The price from the same passes as a bumped march has."""
        marches = self._marches
        pinned = pinned and not marches.always_moves(level)
        if not (pinned or marches.has_choices):
            return self._history[level][:, 0]
        if (level, pinned) not in self._for_slopes:
            scenario = replace(marches.base, pinned=pinned, kink_width=KINK_FOR_SLOPES)
            self._for_slopes[level, pinned] = marches.results(level, scenario)[:, 0]
        return self._for_slopes[level, pinned]

    def _slopes(self, each: Sequence[Callable[[int], Array]], allowed: Callable[[Array], Array]) -> tuple[Array, Array]:
        """They start on the two grids before the price's last, which mostly suffice. A choice needs three."""
        count, found = len(self._history), []
        for slope_on in each:
            level = count if self._marches.has_choices else count - 1
            history = list(map(slope_on, range(count - 3, level)))
            while True:
                value, error = estimated(history, self._marches.is_irregular or self._marches.has_choices)
                if (error <= GREEK_TARGET * allowed(value[:, None])[:, 0]).all():
                    break
                if level == len(self._history):
                    if level in (LEVELS, count + _EXTRA_GRIDS) or not self._marches.affords(level, _SHARE_FOR_GREEKS):
                        break
                    self._refine()
                history.append(slope_on(level))
                level += 1
            found.append((value, error))
        values, errors = np.transpose(found, (1, 2, 0))
        return values, errors


def _with_errors(named: Callable[[Array], Columns], values: Array, errors: Array) -> Columns:
    return named(values) | {f"{name}_error": each for name, each in named(errors).items()}


def _with_bonus(
    script: Script, bonus: Callable[[Act], Node | None], size: float, discount: Callable[[float], float]
) -> Script:
    """Each redemption pays `size` times its bonus more, in today's money."""

    def raised(act: Act) -> Act:
        if act.verb not in (REDEEM, *CHOICES) or (extra := bonus(act)) is None:
            return act
        return act._replace(
            amount=Node("+", (act.amount, Node("*", (number(size / discount(act.paid or act.time)), extra))))
        )

    return script._replace(steps=tuple(step._replace(acts=tuple(map(raised, step.acts))) for step in script.steps))
