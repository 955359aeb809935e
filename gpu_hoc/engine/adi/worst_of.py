"""A note's rules on the ADI march, where walls in the grid can stand for its knock-in."""

import functools
import math
from collections.abc import Iterator
from copy import copy
from typing import NamedTuple

import numpy as np

from ...markets.model import Model
from ...products.expressions import evaluate
from ...products.own_rules import KNOCKED_IN, note_script
from ...products.rules import CHOICES, REDEEM, WORST
from ...products.terms import DAYS_WATCHED, NoteTerms
from ...scheme.declarations import Numbers, Redeem, Settle
from ...scheme.payoff import MIN
from ...support.checks import Array
from ...support.lanes import as_float, have_lanes, plain, smallest, stacked
from ..rules.contract import Contract, Date
from ..rules.opening import acts_of_today
from .deal import Deal, Writer
from .options import log_levels
from .payments import Call, Cash, Payment, Payments, Puts
from .watch import Watch, rounded

# Within this many daily deviations of the barrier, an ending's jump spoils the wall that stands for daily watching.
_CLEAR_OF_ENDINGS = 6
_payments = functools.lru_cache(64)(Payments)


class Bonus(NamedTuple):
    """A tiny extra payment, in today's money. The price's slope in it is the chance that it is paid."""

    size: float
    call_date: float | None  # it is paid on a call then; or with none, on any ending after a knock-in


class Note:
    """A note's terms, and its compiled rules. They read the worst alone, so those of any two assets serve."""

    def __init__(self, terms: NoteTerms) -> None:
        self.terms, rules = terms, terms._replace(initial=(1.0, 1.0))
        # Rules with lanes are large, and do not come again.
        self._are_kept = not have_lanes(rules)
        self.contract = (_compiled if self._are_kept else _compiled.__wrapped__)(rules)

    def flagged_today(self, model: Model, points: Array) -> Array:
        script = self.contract.script
        today = stacked([asset.carry.spot / own for asset, own in zip(model.assets, self.terms.initial, strict=True)])
        worst = (np.exp(points) * today).min(axis=1)
        flagged = np.full(len(worst), bool(dict(script.states)[KNOCKED_IN]))
        for act in acts_of_today(script):
            if act.state == KNOCKED_IN:
                flagged = flagged | (plain(evaluate(act.when, {WORST: worst})) != 0)
        return flagged

    def payments(self, knocked: bool, watch: Watch) -> Payments:
        return (_payments if self._are_kept else Payments)(self.contract, knocked, watch.dates, watch.walls_from)


@functools.lru_cache(64)
def _compiled(note: NoteTerms) -> Contract:
    return Contract(note_script(note), KNOCKED_IN, math.inf)


class WorstOfDeal(Deal):
    """For a notional of 1."""

    def __init__(self, note: Note, knocked: bool, model: Model, points: Array, allowed: float) -> None:
        self._contract = contract = note.contract
        self._initial, self._model, self._bonus = note.terms.initial, model, Bonus(0.0, None)
        self.maturity, self.call_dates = contract.script.maturity, tuple(map(rounded, note.terms.times))
        self.dates, self._logs = frozenset(contract.dated), dict[float, Numbers]()
        self.choice_dates = frozenset(t for t, own in contract.dated.items() for _, act in own if act.verb in CHOICES)
        self.watch = Watch.never(len(self._initial))
        for own in () if knocked else contract.watches:
            times, watch = contract.script.steps[own.step].watching, self.watch._replace(lower=self._at(own.lows[0]))
            self.watch = watch.at(times, self.maturity, model, points, self._at_stake(own.lows[0]), allowed)
        self._payments = note.payments(knocked, self.watch)
        self.slots = self._payments.slots

    def with_bonus(self, bonus: Bonus) -> "WorstOfDeal":
        deal = copy(self)
        deal._bonus = bonus
        return deal

    def levels(self, t: float) -> Iterator[tuple[int, float]]:
        for level in self._payments.levels(t):
            yield from enumerate(self._at(level))

    def at_maturity(self, writer: Writer) -> None:
        self.on_date(writer)

    def on_date(self, writer: Writer) -> None:
        for each in self._payments.instructions.get(writer.time, ()):
            date = self._payments.dates[writer.time]
            if isinstance(each, Payment):
                amount, levels = self._worth(each.cash, date, writer), (self._at(each.low), None, self._at(each.high))
                writer.pay(each.to, amount, each.source, each.factor, each.keep, *levels)
            elif isinstance(each, Puts):
                spots = zip(self._model.assets, self._initial, strict=True)
                writer.terms(MIN.kind, -1, tuple(asset.carry.spot / initial for asset, initial in spots), each.strike)
                paid = self._worth(((Cash(each.act, None), each.factor),), date, writer)
                writer.emit(Settle(each.to, paid / writer.discount(writer.time), False))
            elif isinstance(each, Call):
                amounts = [self._worth(cash, date, writer) for cash in each.cash]
                writer.emit(Redeem(amounts[0], amounts[-1] - amounts[0]))
            else:
                writer.emit(each)

    def _worth(self, cash: tuple[tuple[Cash, float], ...], date: Date, writer: Writer) -> float:
        total, (bonus, call_date) = 0.0, self._bonus
        for (number, flag), factor in cash:
            act = date.acts[number]
            if flag is None:
                total += factor * writer.discount(writer.time if act.paid is None else act.paid)
            elif bonus:
                is_a_call = writer.time == call_date and act != self._contract.script.steps[-1].acts[-1]
                total += factor * bonus * (flag if call_date is None else is_a_call)
        return total

    def _at_stake(self, level: float) -> float:
        """What a knock at that level takes from the last payment; infinite if an ending lies too near it."""
        script, assets = self._contract.script, self._model.assets
        daily = max(math.sqrt(max(asset.local.reference.rates) / DAYS_WATCHED) for asset in assets)
        endings = script._replace(steps=tuple(step for step in script.steps if step.acts[0].verb == REDEEM))
        if smallest([math.inf, *endings.levels(0)]) <= level * math.exp(_CLEAR_OF_ENDINGS * daily):
            return math.inf
        last = script.steps[-1].acts[-1].amount
        clear, knocked = (evaluate(last, {WORST: level, KNOCKED_IN: flag}) for flag in (0.0, 1.0))
        return abs(as_float(clear - knocked))

    def _at(self, level: float) -> Numbers:
        if level not in self._logs:
            self._logs[level] = log_levels(tuple(level * initial for initial in self._initial), self._model)
        return self._logs[level]
