"""Replays a contract's own rules on the closes, with the interpreter that simulation uses."""

from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from ..support.errors import InputError
from .diary import Diary
from .interpreter import Paths, Seen
from .rules import CHOICES, REDEEM, SET
from .script import Act, Script, Step

LIVE, KNOCKED_IN, KNOCKED_OUT, CALLED, MATURED = "live", "knocked in", "knocked out", "called", "matured"
_KNOCK_STATES = ("knocked_in", "knocked")


class Past(NamedTuple):
    """What a trade's past has decided. Times are from today, and amounts are for a notional, or a cash, of 1."""

    due: tuple[tuple[float, float], ...] = ()  # the time and amount of each payment that is still to be made
    is_over: bool = False  # but for those
    states: tuple[tuple[str, float], ...] = ()
    age: float = 0.0
    cash: float = 0.0  # that was paid lately; see Diary
    # These are as they stand once today too is decided.
    state: str = LIVE
    next_date: date | None = None
    paid_today: float = 0.0
    # Of a note: how many dates it has, how many have passed, and which of them it was called on.
    dates: int = 0
    dates_gone: int = 0
    called_on: int | None = None


class _Entry(NamedTuple):
    day: date
    rule: int
    act: Act
    watched_since: date | None  # None for an observation date


def replay(script: Script, diary: Diary, spots: Sequence[float], watches_first: bool) -> tuple[Past, date | None]:
    """Also returns the day on which the contract ended, if that was before today's dated rules.

    Those are left to the pricer, which may have a choice to make. With `watches_first`, today's watching is not.
    """
    entries = sorted(_entries(script, diary), key=lambda entry: entry[:2])
    left = (n for n, e in enumerate(entries) if e.day == diary.today and not (watches_first and e.watched_since))
    cut, path = next(left, len(entries)), _Path(script, diary, spots)
    path.follow(entries[:cut])
    ended_on, is_over = path.ended_on, path.ended_on is not None or from_today(script.maturity, diary) < 0
    due, states = tuple(path.payments), tuple(path.states().items())

    path.follow(entries[cut:])
    last_day = diary.day_of(from_today(script.maturity, diary))
    if path.ended_on is not None and path.ended_on < last_day:
        state = CALLED
    elif path.ended_on is not None or from_today(script.maturity, diary) <= 0:
        state = MATURED
    else:
        state = KNOCKED_IN if any(path.states().get(name) for name in _KNOCK_STATES) else LIVE
    dated = (from_today(act.time, diary) for step in script.steps if not step.watching for act in step.acts)
    upcoming = min((time for time in dated if time > 0), default=from_today(script.maturity, diary))
    next_date = diary.day_of(upcoming) if state in (LIVE, KNOCKED_IN) else None
    paid_today = sum(amount for time, amount in path.payments if time == 0)
    return Past(due, is_over, states, diary.age, path.cash, state, next_date, paid_today), ended_on


def from_today(time: float, diary: Diary) -> float:
    """Of one of a contract's own times. Equal dates stay equal."""
    years = round(time - diary.age, 11)
    return 0.0 if abs(years) < 1e-9 else years


def watches_today(step: Step, diary: Diary) -> bool:
    start, end = from_today(step.start, diary), from_today(step.acts[-1].time, diary)
    has_begun = start < 0 or (step.start == 0 and diary.as_of is not None)
    return has_begun and end >= 0 and (end == 0 or diary.calendar.is_open(diary.today))


def _entries(script: Script, diary: Diary) -> Iterator[_Entry]:
    """All that is to be decided, up to and with today."""
    for number, step in enumerate(script.steps):
        if step.acts[0].verb in CHOICES:
            continue
        if step.watching:
            yield from _watched(number, step, diary)
            continue
        for act in step.acts:
            if (time := from_today(act.time, diary)) <= 0:
                day = diary.day_of(time)
                if time == 0 or diary.as_of is None or day > diary.as_of:
                    yield _Entry(day, number, act, None)


def _watched(number: int, step: Step, diary: Diary) -> Iterator[_Entry]:
    start, end, act = from_today(step.start, diary), from_today(step.acts[-1].time, diary), step.acts[-1]
    if start < 0:
        if step.start == 0 and not (diary.start or diary.as_of):
            raise InputError(f"a level is watched ({step.watching}) over a life that has begun: give start, or as_of")
        if any(each[1:] != act[1:] for each in step.acts):
            raise InputError("a daily rule whose terms change from day to day cannot be replayed; give its dates")
        since = max(diary.day_of(start), diary.as_of or date.min)
        last = min(diary.day_of(end), diary.today - timedelta(1))
        for day in (since + timedelta(n + 1) for n in range((last - since).days)):
            if not diary.calendar.codes or diary.calendar.is_open(day):
                yield _Entry(day, number, act, since)
    if watches_today(step, diary):
        yield _Entry(diary.today, number, act, diary.today)


class _Path:
    """The one path that was."""

    def __init__(self, script: Script, diary: Diary, spots: Sequence[float]) -> None:
        self._script, self._diary, self._spots, self._paths = script, diary, spots, Paths(np, script, 1)
        self.payments: list[tuple[float, float]] = []  # from today on
        self.cash = 0.0
        self.ended_on: date | None = None

    def states(self) -> dict[str, float]:
        return {name: float(np.ravel(value)[0]) for name, value in self._paths.states.items()}

    def follow(self, entries: list[_Entry]) -> None:
        for entry in entries:
            if (
                self.ended_on is None
                and not self._changes_nothing(entry.act)
                and (seen := self._seen(entry)) is not None
            ):
                self._apply(entry, seen)

    def _changes_nothing(self, act: Act) -> bool:
        """Once a note has knocked in, its watching needs no more closes."""
        return act.verb == SET and act.amount.is_number and self.states()[act.state] == act.amount.parts[0]

    def _seen(self, entry: _Entry) -> Seen | None:
        """None on a watched day that was every asset's holiday."""
        diary, (day, _, _, since) = self._diary, entry
        if since and day < diary.today:
            own = [diary.watched_close(k, day, since) for k in range(len(self._spots))]
            if not any(own):
                return None

        def performance(k: int) -> np.ndarray:
            if day == diary.today:
                close = self._spots[k]
            elif since:
                # On its own holiday an asset stands at its last close.
                close = own[k] or diary.close(k, (diary.closes[k].latest(day) or (day, 0))[0])
            else:
                close = diary.close(k, day)
            return np.array([close / self._script.initial[k]])

        return Seen(np, performance, self._script)

    def _apply(self, entry: _Entry, seen: Seen) -> None:
        paths, act = self._paths, entry.act
        paths.value = np.zeros(1)
        with np.errstate(all="ignore"):
            applied = paths.apply(act, seen, 1.0).item()
        paid = self._diary.years_to(entry.day) if act.paid is None else from_today(act.paid, self._diary)
        if paths.value.item() and paid >= 0:
            self.payments.append((paid, paths.value.item()))
        elif paid >= self._diary.cash_from:
            self.cash += paths.value.item()
        if applied and act.verb == REDEEM:
            self.ended_on = entry.day
