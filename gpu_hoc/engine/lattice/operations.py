"""One date's rules as operations on values, from those just after it to those just before it.

A value is known by a number. Those that arrive from later times come first, and then each operation makes one.
"""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple
from weakref import WeakKeyDictionary

from ...products.rules import HOLDER_MAY, asset_of
from ...products.terms import Numbers
from ...scheme.declarations import PassKind
from ...support.lanes import apart
from ..rules.cases import Plane
from ..rules.contract import Contract, Date
from ..rules.events import NO_PAYMENT, Choice, Phase, Slot, Sum, everywhere
from .bands import Bands
from .pointwise import Amount, Pointwise, has_kinks_alone

NONE = -1  # for a value, a grid or a table
# The record of a term that is 1 everywhere. Those that belong to no date have negative numbers.
UNIT = -1
Terms = list[tuple[int, int, int]]  # each a record, and up to two values that multiply it
Holdings = tuple[tuple[Slot, int], ...]  # the value of each slot. Slots may share one
_KEPT: "WeakKeyDictionary[Contract, dict[Hashable, Operations]]" = WeakKeyDictionary()


class Smoothing(IntEnum):
    """Of where a value is positive."""

    NOT_AT_ALL = 0
    KINK = 1  # of a choice
    STEP = 2  # at which the adjoint cuts the chances there


class Operation(NamedTuple):
    kind: PassKind  # a sum, a plane or a ramp
    source: int = NONE
    number: int = 0  # a plane's among the date's, or a ramp's Smoothing
    terms: Sequence[tuple[int, int, int]] = ()

    @property
    def inputs(self) -> set[int]:
        _, ones, others = zip(*self.terms, strict=True) if self.terms else ((), (), ())
        return {self.source, *ones, *others} - {NONE}


class Ending(NamedTuple):
    """The price's slope in this record's factor, times `weight`, adds to the chance of ending by the date's `act`."""

    record: int
    weight: float
    act: int
    flag: float


def operations_of(date: Date, later: Holdings, contract: Contract, bands: Callable[[], Bands]) -> "Operations":
    """Those that take `bands` are for one grid. The others are kept for as long as their contract is."""
    kept = _KEPT.setdefault(contract, {})
    if not (found := kept.get((date.phases, later))):
        found = Operations(date.phases, later, len(contract.script.initial), len(contract.watches), bands)
        if not found.has_bands:
            kept[date.phases, later] = found
    return found


class Operations:
    """`results` are the values just before the date, and `earlier` has each slot's place among them.

    `records` has a row for each term: its factor, the act whose payment discounts it, the asset whose performance
    multiplies it, its lows, its highs, and for each barrier whether it counts only where that is not touched. They are
    the first contract's, and `lanes` has the row, the column and the values of each in which contracts differ.
    """

    def __init__(
        self, phases: Sequence[Phase], later: Holdings, assets: int, watches: int, bands: Callable[[], Bands]
    ) -> None:
        self._everywhere, self._barriers, self._bands = everywhere(assets), 2 * watches, functools.cache(bands)
        self._values, self._records = dict(later), list[tuple[float, ...]]()
        self._masks: dict[tuple[tuple[Plane, float], ...], int] = {}
        self.arrivals, self.has_bands = len(set(self._values.values())), False
        self.made: dict[int, Operation] = {}
        self.planes: list[tuple[Plane, float]] = []
        self.endings: list[Ending] = []
        for compiled, self._first_act in reversed(phases):
            if isinstance(compiled, Choice):
                self._choose(compiled)
            else:
                sums = {slot: self._terms(terms, self._values) for slot, terms in compiled.sums.items()}
                self._values = {slot: self._sum(terms) for slot, terms in sums.items() if terms}
        self.results = list(dict.fromkeys(self._values.values()))
        self.earlier: Holdings = tuple((slot, self.results.index(value)) for slot, value in self._values.items())
        records, self.lanes = apart(self._records)
        self.records = records.reshape(-1, 3 + 2 * assets + self._barriers)
        del self._bands

    def _add(self, operation: Operation) -> int:
        self.made[value := self.arrivals + len(self.made)] = operation
        return value

    def _sum(self, terms: Terms) -> int:
        if len(terms) == 1 and terms[0][0] == UNIT and terms[0][2] == NONE and terms[0][1] != NONE:
            return terms[0][1]
        return self._add(Operation(PassKind.SUM, terms=terms))

    def _choose(self, choice: Choice) -> None:
        """The value gains side × max(side × (amount − value), 0), where the choice is allowed."""
        side = 1.0 if choice.action.verb == HOLDER_MAY else -1.0
        for slot, allowed in choice.allowed.items():
            if not allowed:
                continue
            waiting = [self._values[slot]] if slot in self._values else []
            less_waiting = [(self._record(-side), value, NONE) for value in waiting]
            ramp = self._ramp(self._amount(choice, slot, side) + less_waiting, Smoothing.KINK)
            taken = {term._replace(source=slot, payment=NO_PAYMENT): factor for term, factor in allowed.items()}
            kept = [(UNIT, value, NONE) for value in waiting]
            self._values[slot] = self._sum(self._terms(taken, {slot: ramp}, side) + kept)

    def _amount(self, choice: Choice, slot: Slot, side: float) -> Terms:
        if not has_kinks_alone(choice.action.amount):
            return self._terms(choice.amounts[slot], {}, side)

        def terms(amount: Amount, sign: float, payment: int) -> Terms:
            found = []
            for name, factor in (each for each in amount.items() if each[1]):
                asset, value = (None, name) if isinstance(name, int) else (asset_of(name), NONE)
                found.append((self._record(sign * factor, payment, asset), value, NONE))
            return found

        def positive_part(amount: Amount) -> int:
            return self._ramp(terms(amount, 1, NO_PAYMENT), Smoothing.NOT_AT_ALL)

        nodes = Pointwise(dict(zip(choice.states, slot.states, strict=True)), choice.weights, positive_part)
        return terms(nodes.of(choice.action.amount), side, 0)

    def _ramp(self, terms: Terms, smoothing: Smoothing) -> int:
        """The larger of a sum and zero."""
        return self._add(Operation(PassKind.RAMP, self._add(Operation(PassKind.SUM, terms=terms)), smoothing))

    def _terms(self, terms: Sum, values: Mapping[Slot, int], sign: float = 1) -> Terms:
        """A term whose source has no value is worth nothing."""
        found = []
        for term, factor in terms.items():
            source = NONE if term.source is None else values.get(term.source)
            if source is None:
                continue
            if sign * factor == 1 and term == self._everywhere._replace(source=term.source):
                found.append((UNIT, source, NONE))
                continue
            mask, self.has_bands = self._mask(term.planes), self.has_bands or bool(term.band)
            paid = sign * factor * (term.flag is None)
            for weight, lows, highs in self._bands().boxes(term) if term.band else [(1, term.lows, term.highs)]:
                record = self._record(paid * weight, term.payment, term.performance, (lows, highs), term.barriers)
                found.append((record, source, mask))
            if term.flag is not None:
                self.endings.append(Ending(found[-1][0], sign * factor, self._first_act + term.payment, term.flag))
        return found

    def _record(
        self,
        factor: float,
        payment: int = NO_PAYMENT,
        asset: int | None = None,
        box: tuple[Numbers, Numbers] | None = None,
        barriers: Sequence[int] = (),
    ) -> int:
        lows, highs = box or (self._everywhere.lows, self._everywhere.highs)
        act, untouched = payment if payment == NO_PAYMENT else self._first_act + payment, [0] * self._barriers
        for number in barriers:
            untouched[number] = 1
        self._records.append((factor, act, NONE if asset is None else asset, *lows, *highs, *untouched))
        return len(self._records) - 1

    def _mask(self, planes: tuple[tuple[Plane, float], ...]) -> int:
        if planes and planes not in self._masks:
            last = self._add(Operation(PassKind.PLANE, number=len(self.planes)))
            self.planes.append(planes[-1])
            self._masks[planes] = self._sum([(UNIT, last, self._mask(planes[:-1]))])
        return self._masks.get(planes, NONE)
