"""Rules that read the worst performance alone, as what each date does to the ADI march's slots, in any market.

One flag may be set at a barrier. A grid is then a twin, in which it is set, plus a claim on the difference that dies
there. Twins have the even slots, and their claims the odd ones.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from ...scheme.declarations import Keep
from ..rules.cases import CONSTANT
from ..rules.contract import Contract, Date, Watching
from ..rules.events import Choice, Event, Slot, States, Sum, everywhere

_NO_CAP = math.inf
_JUST_WRITTEN = -1  # as a claim's source: its twin, as the date has left it
Holdings = tuple[tuple[Slot, tuple[int, ...]], ...]  # for each grid, the slots that add up to it


class Cash(NamedTuple):
    """One unit, paid by that act of the date. With a flag it is no payment, and marks an ending in that state."""

    act: int
    flag: float | None


class Put(NamedTuple):
    """On the worst, struck at its level and paid by that act."""

    act: int


# For each level that the worst is above, and each slot or payment: its factor.
Parts = dict[tuple[float, int | Cash | Put], float]


class Payment(NamedTuple):
    """to = keep × to + (cash + factor × source), where the worst lies from `low` to `high`."""

    to: int
    keep: float
    low: float
    high: float
    cash: tuple[tuple[Cash, float], ...] = ()
    source: int = 0
    factor: float = 0.0


class Puts(NamedTuple):
    to: int
    act: int
    strike: float
    factor: float


class Call(NamedTuple):
    """The issuer's choice, for this cash in a twin and in a twin with its claim."""

    cash: tuple[tuple[tuple[Cash, float], ...], ...]


Instruction = Payment | Puts | Call | Keep


class Payments:
    """`days` are those on which the barrier is an event, and it has walls from `walls_from` on."""

    def __init__(self, contract: Contract, knocked: bool, days: frozenset[float], walls_from: float) -> None:
        self._flag, first = contract.compiler.discrete.index(contract.flag), dict(contract.script.states)
        self._through = functools.cache(self._through_an_event)
        states = frozenset([self._flagged(tuple(first[name] for name in contract.compiler.discrete), knocked)])
        self.dates: dict[float, Date] = {}
        for time in sorted({*contract.dated, *days, contract.script.maturity}):
            if walls_from < time or len({own[self._flag] for own in states}) > 1:
                states = frozenset(self._flagged(own, flag) for own in states for flag in (0, 1))
            watching = (Watching(time in days, False, False),) * len(contract.watches)
            self.dates[time] = contract.date(time, watching, states)
            states = self.dates[time].after

        self.instructions: dict[float, list[Instruction]] = {}
        held = Holdings()
        for time, date in reversed(self.dates.items()):
            own = self.instructions.setdefault(time, [])
            for compiled, first_act in reversed(date.phases):
                if isinstance(compiled, Choice):
                    own += [self._call(compiled, first_act)] if compiled.amounts else []
                else:
                    more, held = self._through(compiled, first_act, held)
                    own += more
        self.instructions[min(self.dates)] += self._through(
            _as_of_today(held, first, len(contract.script.initial)), 0, held
        )[0]
        every = (each for own in self.instructions.values() for each in own)
        self.slots = 1 + max((each.to for each in every if isinstance(each, Payment)), default=0)

    def levels(self, time: float) -> set[float]:
        """At which the value jumps on that date."""
        payments = (each for each in self.instructions.get(time, ()) if isinstance(each, Payment))
        jumps = (each for each in payments if each.factor or any(cash.flag is None for cash, _ in each.cash))
        return {level for each in jumps for level in (each.low, each.high)} - {0.0, _NO_CAP}

    def _flagged(self, states: States, flag: float) -> States:
        return (*states[: self._flag], float(flag), *states[self._flag + 1 :])

    def _call(self, choice: Choice, act: int) -> Call:
        by_flag = {slot.states[self._flag]: _parts(terms, act, {}) for slot, terms in choice.amounts.items()}
        sides = [by_flag[flag] for flag in sorted(by_flag, reverse=True)]
        return Call(tuple(_cash(parts, 0.0) for parts in sides))

    def _through_an_event(self, event: Event, first_act: int, later: Holdings) -> tuple[list[Instruction], Holdings]:
        """A state that enters linearly does not depend on the flag, and so has no claim."""
        pairs: dict[tuple[str, States], list[Slot]] = defaultdict(list)
        for slot in sorted(event.sums, key=lambda slot: -slot.states[self._flag]):
            pairs[slot.linear, self._flagged(slot.states, 0)].append(slot)
        sums: dict[int, Parts] = {}
        earlier: dict[Slot, tuple[int, ...]] = {}
        for pair, key in enumerate(sorted(pairs)):
            twin, *others = (_parts(event.sums[slot], first_act, dict(later)) for slot in pairs[key])
            sums[2 * pair], earlier = twin, earlier | dict.fromkeys(pairs[key], (2 * pair,))
            if others and key[0] == CONSTANT:
                # A put is dear, so the claim takes the twin's from its slot.
                less: Parts = twin if later else {(0.0, _JUST_WRITTEN): 1.0}
                sums[2 * pair + 1] = _tidied(
                    {part: others[0].get(part, 0) - less.get(part, 0) for part in others[0] | less}
                )
                earlier[pairs[key][1]] = 2 * pair, 2 * pair + 1
        live = {slot for _, own in later for slot in own}
        instructions: list[Instruction] = [*_in_place(sums, first_spare=max([*live, *sums, 0]) // 2 * 2 + 2)]
        if not live or live != sums.keys() or any(each.to not in live for each in instructions):  # type: ignore[union-attr]
            instructions.append(Keep(max(len(pairs), 1), sum(slot % 2 for slot in sums)))
        return instructions, tuple(earlier.items())


def _as_of_today(held: Holdings, first: dict[str, float], assets: int) -> Event:
    """Takes in what the linear states start from."""
    sums: dict[Slot, Sum] = defaultdict(dict)
    for slot, _ in held:
        sums[Slot(slot.states)][everywhere(assets)._replace(source=slot)] = first.get(slot.linear, 1.0)
    return Event(sums, frozenset())


def _parts(terms: Sum, first_act: int, held: dict[Slot, tuple[int, ...]]) -> Parts:
    """A band of the worst is its width, less a put at its top, plus a put at its foot."""
    parts: Parts = defaultdict(float)
    for term, factor in terms.items():
        act = first_act + term.payment
        if term.band:
            parts[0.0, Cash(act, None)] += factor * (term.band.high - term.band.low)
            parts[term.band.high, Put(act)] -= factor
            parts[term.band.low, Put(act)] += factor * bool(term.band.low)
        for what in () if term.band else held.get(term.source, ()) if term.source else [Cash(act, term.flag)]:
            parts[term.lows[0], what] += factor
    return _tidied(parts)


def _tidied(parts: Parts) -> Parts:
    return {part: factor for part, factor in parts.items() if abs(factor) > 1e-14}


def _cash(parts: Parts, level: float) -> tuple[tuple[Cash, float], ...]:
    return tuple((what, factor) for (own, what), factor in parts.items() if own == level and isinstance(what, Cash))


def _in_place(sums: dict[int, Parts], first_spare: int) -> Iterator[Payment | Puts]:
    """Each slot is overwritten in turn. One that is read after that is copied first."""
    last_reader = {what: to for to, parts in sums.items() for _, what in parts}
    copies: dict[int, int] = {}
    for to, parts in sums.items():
        own = _from_a_slot(to, {level: f for (level, what), f in parts.items() if what == to and level}, to)
        if parts == {(0.0, to): 1}:
            continue
        if last_reader.get(to, to) > to or len(own) > 1:
            copies[to] = first_spare + 2 * sum(slot % 2 == to % 2 for slot in copies) + to % 2
            yield Payment(copies[to], 0.0, 0.0, _NO_CAP, (), to, 1.0)
        payments = [each._replace(source=copies.get(to, to)) for each in own]
        for source in {what for _, what in parts if isinstance(what, int)} - {to}:
            factors = {level: factor for (level, what), factor in parts.items() if what == source}
            payments += _from_a_slot(to, factors, to - 1 if source == _JUST_WRITTEN else copies.get(source, source))
        for level in dict.fromkeys(level for level, what in parts if isinstance(what, Cash)):
            alike = [n for n, each in enumerate(payments) if (each.low, each.high) == (level, _NO_CAP)]
            if not alike:
                payments.append(Payment(to, 1.0, level, _NO_CAP))
            place = alike[0] if alike else -1
            payments[place] = payments[place]._replace(cash=_cash(parts, level))
        first, *others = payments or [Payment(to, 1.0, 0.0, _NO_CAP)]
        yield from (first._replace(keep=parts.get((0.0, to), 0.0)), *others)
        yield from (Puts(to, what.act, level, f) for (level, what), f in parts.items() if isinstance(what, Put))


def _from_a_slot(to: int, factors: dict[float, float], source: int) -> list[Payment]:
    """`factors` are by level. Two that cancel above the higher make one band."""
    if len(factors) == 2 and not sum(factors.values()):
        return [Payment(to, 1.0, min(factors), max(factors), (), source, factors[min(factors)])]
    return [Payment(to, 1.0, level, _NO_CAP, (), source, factor) for level, factor in factors.items()]
