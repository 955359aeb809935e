"""A worst-of note, as a program.

It is its knocked-in twin, plus a claim on the difference that dies at the barrier. With memory its value is linear in
what is owed, so one more grid holds the value of one unit. An issuer's call breaks that: then there is a twin and a
claim for each date from which coupons may be unpaid.

Φ₄ keeps order four for one jump at a time. So where a date has several levels, each band between them is paid by
itself, and the payment at maturity is a sum of digitals and puts on the worst performance.
"""

import math
from collections.abc import Iterator
from copy import copy
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...markets.model import Model
from ...products.terms import CONTINUOUS, DAYS_WATCHED, NoteTerms
from ...scheme.declarations import Keep, Numbers, Redeem, Settle
from ...scheme.payoff import MIN
from ...support.checks import Array
from .deal import CLAIM, TWIN, Deal, Writer
from .options import log_levels
from .watch import Watch, rounded

_OWED = 2  # the slot
# Within this many daily deviations of the knock-in, a call's jump spoils the wall that stands for daily watching.
_CLEAR_OF_CALLS = 6


class Bonus(NamedTuple):
    """Tiny extra payments at the note's end, in today's money. The price's slope in one is the chance of that end."""

    call: tuple[int, float] = (-1, 0.0)  # on the date of this number
    knocked_in: float = 0.0


def knocked_in_today(note: NoteTerms, model: Model, points: Array) -> Array:
    times = note.knock_in_times
    watched = times == CONTINUOUS or (not isinstance(times, str) and rounded(times[0]) == 0)
    levels = log_levels(tuple(note.knock_in * initial for initial in note.initial), model)
    past = (points <= levels) if times == CONTINUOUS else (points < levels)
    return np.asarray(note.knocked_in | (past.any(axis=1) & watched))


class NoteDeal(Deal):
    """For a notional of 1."""

    def __init__(self, note: NoteTerms, model: Model, points: Array, allowed: float) -> None:
        self._note, self._model, self._bonus = note, model, Bonus()
        self._numbers = {rounded(t): number for number, t in enumerate(note.times)}
        self.dates, self.maturity = frozenset(self._numbers), max(self._numbers)
        self.choice_dates = frozenset(map(rounded, note.choice_times))
        self.watch = Watch.never(len(note.initial))
        if note.knock_in and not note.knocked_in:
            daily = max(math.sqrt(max(asset.local.reference.rates) / DAYS_WATCHED) for asset in model.assets)
            clear = min(note.call_level) > note.knock_in * math.exp(_CLEAR_OF_CALLS * daily)
            jump_size = abs(1 + note.final_coupon - min(note.knock_in / note.put_strike, 1)) if clear else math.inf
            watch = self.watch._replace(lower=self._at(note.knock_in))
            self.watch = watch.at(note.knock_in_times, self.maturity, model, points, jump_size, allowed)
        self._first_watch = min(self.watch.walls_from, *self.watch.dates, math.inf)
        self._has_claim = self._first_watch < self.maturity
        self._remembers = note.memory and any(note.coupon_level)
        self._by_first_unpaid = self._remembers and bool(self.choice_dates)
        self.slots = 2 * len(note.times) if self._by_first_unpaid else 3 if self._remembers else 1 + self._has_claim

    def with_bonus(self, bonus: Bonus) -> "NoteDeal":
        deal = copy(self)
        deal._bonus = bonus
        return deal

    def levels(self, t: float) -> Iterator[tuple[int, float]]:
        yield from super().levels(t)
        if (n := self._numbers.get(t)) is not None:
            for level in {self._note.call_level[n], self._note.coupon_level[n]} - {0, math.inf}:
                yield from enumerate(self._at(level))

    def at_maturity(self, writer: Writer) -> None:
        last = len(self._note.times) - 1
        pairs = last + 1 if self._by_first_unpaid else 1
        writer.emit(Keep(2 if self._remembers and pairs == 1 else pairs, pairs * self._has_claim))
        self._settle(writer)
        for slot in range(2, 2 * pairs):
            if self._has_claim or slot % 2 == 0:
                writer.pay(slot, 0, slot % 2, 1)
        self._coupons(writer, last)
        self._today_is_next(writer, last)

    def on_date(self, writer: Writer) -> None:
        note, n, t = self._note, self._numbers.get(writer.time), writer.time
        claims = self._has_claim and t >= self._first_watch
        floor = note.knock_in if t in self.watch.dates else 0
        if n is None:
            for claim in range(CLAIM, 2 * self._pairs(t), 2) if claims and floor else ():
                self._band(writer, claim, floor, math.inf, source=claim, factor=1, keep=0)
        else:
            discount, bonus = writer.discount(note.payment_times[n]), self._call_bonus(n)
            if t in self.choice_dates:
                writer.emit(Redeem(discount + bonus + self._bonus_now(t), -self._bonus_now(t) * claims))
            self._call(writer, n, (1 + note.call_coupon[n]) * discount + bonus, floor if claims else None)
            self._coupons(writer, n)
            self._today_is_next(writer, n)
        if claims and t == self._first_watch:
            for twin in range(TWIN, 2 * self._pairs(t, before=True), 2):
                writer.pay(twin, 0, twin + 1, 1)
            writer.emit(self._keep(t, claims=False))

    def _pairs(self, t: float, before: bool = False) -> int:
        """How many twins there are just after t, or just before it."""
        return 1 + sum(date < t if before else date <= t for date in self.dates) * self._by_first_unpaid

    def _keep(self, t: float, claims: bool) -> Keep:
        """Just before t."""
        pairs = self._pairs(t, before=True)
        owed = self._remembers and not self._by_first_unpaid and t > min(self.dates)
        return Keep(pairs + owed, pairs * claims)

    def _bonus_now(self, t: float) -> float:
        """In the twin's slot, which holds the note itself once no watch comes before."""
        return self._bonus.knocked_in * (self._note.knocked_in or (self._has_claim and t >= self._first_watch))

    def _call_bonus(self, n: int) -> float:
        return self._bonus.call[1] * (self._bonus.call[0] == n)

    def _call(self, writer: Writer, n: int, amount: float, floor: float | None) -> None:
        """Ends the note above its call level, and any claims below `floor`. A paid coupon leaves nothing owed."""
        call, bonus = self._note.call_level[n], self._bonus_now(writer.time)
        pairs = self._pairs(writer.time)
        paid = min(self._note.coupon_level[n], call) if self._by_first_unpaid else call
        clear = 2 * (pairs - 1)  # the twin that is owed nothing
        for twin in range(TWIN, 2 * max(pairs - 1, 1), 2):
            self._band(writer, twin, paid, math.inf, source=twin, factor=-1)
            self._band(writer, twin, paid, call, source=clear, factor=1)
            self._band(writer, twin, call, math.inf, amount + bonus)
            if floor is not None:
                self._band(writer, twin + 1, floor, paid, source=twin + 1, factor=1, keep=0)
                self._band(writer, twin + 1, max(floor, paid), call, source=clear + 1, factor=1)
                self._band(writer, twin + 1, max(floor, call), math.inf, -bonus)

    def _coupons(self, writer: Writer, n: int) -> None:
        note, level = self._note, self._note.coupon_level[n]
        discount, missed = writer.discount(note.payment_times[n]), note.missed * note.memory
        if self._by_first_unpaid:
            for first in range(n + 1):
                owed = sum(note.coupon[first : n + 1]) + missed * (first == 0)
                self._band(writer, 2 * first, level, math.inf, owed * discount)
        elif self._remembers:
            self._band(writer, _OWED, min(level, note.call_level[n]), math.inf, source=_OWED, factor=-1)
            self._band(writer, _OWED, level, math.inf, discount)
            writer.pay(TWIN, 0, _OWED, note.coupon[n] + missed * (n == 0))
        else:
            self._band(writer, TWIN, level, math.inf, (note.coupon[n] + missed * (n == 0)) * discount)

    def _today_is_next(self, writer: Writer, n: int) -> None:
        """Drops the states that no path can be in before this date."""
        if self._by_first_unpaid or (self._remembers and n == 0):
            writer.emit(self._keep(writer.time, self._has_claim and writer.time >= self._first_watch))

    def _settle(self, writer: Writer) -> None:
        note, discount = self._note, writer.discount(self._note.payment_times[-1])
        call, barrier = note.call_level[-1], note.knock_in if self.maturity in self.watch.dates else 0

        def paid(knocked_in: bool, w: float) -> tuple[float, float]:
            """The payment about w, as its value at 0 and its slope."""
            knocked_in = knocked_in or w < barrier
            bonus = self._bonus.knocked_in * knocked_in
            if w >= call:
                return (1 + note.call_coupon[-1]) * discount + self._call_bonus(len(note.times) - 1) + bonus, 0
            if knocked_in and w < note.put_strike:
                return bonus, discount / note.put_strike
            return (1 + note.final_coupon * (not knocked_in)) * discount + bonus, 0

        breaks = sorted({barrier, call, note.put_strike} - {0, math.inf})
        within = [(low + high) / 2 for low, high in pairwise([0, *breaks, breaks[-1] + 1])]
        twin = [paid(note.knocked_in or self._has_claim, w) for w in within]
        self._piecewise(writer, TWIN, breaks, twin)
        if self._has_claim:
            self._piecewise(writer, CLAIM, breaks, [paid(False, w) for w in within], less_twin=True)

    def _piecewise(
        self, writer: Writer, slot: int, breaks: list[float], lines: list[tuple[float, float]], less_twin: bool = False
    ) -> None:
        constant = lines[-1][0]
        performances = tuple(
            a.carry.spot / initial for a, initial in zip(self._model.assets, self._note.initial, strict=True)
        )
        for level, (below, above) in zip(breaks, pairwise(lines), strict=True):
            kink = above[1] - below[1]
            jump = above[0] - below[0] + kink * level
            if kink:
                writer.terms(MIN.kind, -1, performances, level)
                writer.emit(Settle(slot, kink / writer.discount(self.maturity), False))
            self._band(writer, slot, level, math.inf, jump if abs(jump) > 1e-15 else 0)
            constant -= jump
        writer.pay(slot, constant, TWIN, -less_twin)

    def _band(
        self,
        writer: Writer,
        to: int,
        low: float,
        high: float,
        amount: float = 0,
        source: int = 0,
        factor: float = 0,
        keep: float = 1,
    ) -> None:
        """Pays where low ≤ W < high."""
        if low >= high:
            amount = factor = 0
        writer.pay(to, amount, source, factor, keep, lower=self._at(low), caps=self._at(high))

    def _at(self, level: float) -> Numbers:
        return log_levels(tuple(level * initial for initial in self._note.initial), self._model)
