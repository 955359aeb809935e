"""The march from maturity back to today, as operations on values. A value is known by its operation's number."""

from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import NamedTuple

from ...products.rules import HOLDER_MAY, asset_of
from ...products.script import Act
from .bands import Bands
from .barriers import Watch
from .cases import Plane
from .events import NO_PAYMENT, Choice, Slot, Sum, Term, everywhere
from .layout import Layout
from .pointwise import Amount, Pointwise, has_kinks_alone
from .table import NONE, Table

# A choice's kink is smoothed over this share of a level's width. The whole width biases a coarse grid's price, as the
# gain is far from linear across it. The `lattice` audit sets it.
_KINK_WIDTH = 0.35
Terms = list[tuple[int, int, int]]  # each a record in the table, and up to two values that multiply it


class Kind(Enum):
    DRIFT = auto()  # from the next step's cells to this one's
    DIFFUSE = auto()  # over this step
    WIDEN = auto()  # into double precision, after that
    SUM = auto()
    PLANE = auto()
    RAMP = auto()


class Operation(NamedTuple):
    kind: Kind
    step: int
    source: int = NONE
    data: int = NONE  # a ramp has two, one after the other: its own, and that of the adjoint's step
    terms: Sequence[tuple[int, int, int]] = ()

    @property
    def inputs(self) -> list[int]:
        if self.kind is Kind.SUM:
            return [value for _, *values in self.terms for value in values if value != NONE]
        return [] if self.source == NONE else [self.source]


class Ending(NamedTuple):
    """The price's slope in this record's factor, times `weight`, adds to the chance of ending by this act."""

    record: int
    weight: float
    act: Act
    flag: float


class Operations(list[Operation]):
    def __init__(self, layout: Layout, table: Table, watches: list[Watch], slots: Sequence[Slot]) -> None:
        """`reads` has the value of each of `slots` today."""
        self._layout, self._table, self._watches, self._everywhere = layout, table, watches, everywhere(layout.assets)
        self._values: dict[Slot, int] = {}
        self.endings: list[Ending] = []
        self.unit = self._plain_record(0, 1.0)  # a term that is 1 everywhere
        moves = [*layout.moved.any(axis=1).tolist(), False]
        for self._step in range(len(layout.stops) - 1, -1, -1):
            if moves[self._step]:
                self._to_each(Kind.DRIFT)
            self._apply_rules()
            self._to_each(Kind.DIFFUSE)
            if self._step == layout.first_single:
                self._to_each(Kind.WIDEN)
        # Where no rule is left to pay anything, a slot has no value yet.
        self.reads = [self._values[slot] if slot in self._values else self._sum([]) for slot in slots]

    def _add(self, kind: Kind, source: int = NONE, data: int = NONE, terms: Sequence[tuple[int, int, int]] = ()) -> int:
        self.append(Operation(kind, self._step, source, data, terms))
        return len(self) - 1

    def _sum(self, terms: Terms) -> int:
        if len(terms) == 1 and terms[0][0] == self.unit and terms[0][2] == NONE and terms[0][1] != NONE:
            return terms[0][1]
        return self._add(Kind.SUM, terms=terms)

    def _to_each(self, kind: Kind) -> None:
        results = {value: self._add(kind, value) for value in dict.fromkeys(self._values.values())}
        self._values = {slot: results[value] for slot, value in self._values.items()}

    def _apply_rules(self) -> None:
        self._masks: dict[tuple[tuple[Plane, float], ...], int] = {}
        self._bands: Bands | None = None
        for acts, compiled in reversed(self._layout.stops[self._step].phases):
            if isinstance(compiled, Choice):
                self._choose(compiled, acts)
            else:
                sums = {slot: self._terms(terms, self._values, acts) for slot, terms in compiled.sums.items()}
                self._values = {slot: self._sum(terms) for slot, terms in sums.items() if terms}

    def _choose(self, choice: Choice, acts: tuple[Act, ...]) -> None:
        """The value gains side × max(side × (amount − value), 0), where the choice is allowed."""
        side = 1.0 if acts[0].verb == HOLDER_MAY else -1.0
        for slot, allowed in choice.allowed.items():
            if not allowed:
                continue
            waiting = [self._values[slot]] if slot in self._values else []
            less_waiting = [(self._plain_record(self._step, -side), value, NONE) for value in waiting]
            ramp = self._ramp(self._amount(choice, slot, acts[0], side) + less_waiting, _KINK_WIDTH, 1.0)
            taken = {term._replace(source=slot, payment=NO_PAYMENT): factor for term, factor in allowed.items()}
            kept = [(self.unit, value, NONE) for value in waiting]
            self._values[slot] = self._sum(self._terms(taken, {slot: ramp}, acts, side) + kept)

    def _amount(self, choice: Choice, slot: Slot, act: Act, side: float) -> Terms:
        if not has_kinks_alone(act.amount):
            return self._terms(choice.amounts[slot], {}, (act,), side)

        def terms(amount: Amount, sign: float, paid: float) -> Terms:
            found = []
            for name, factor in (each for each in amount.items() if each[1]):
                asset, value = (None, name) if isinstance(name, int) else (asset_of(name), NONE)
                found.append(
                    (self._table.record(self._step, sign * factor, paid, *self._everywhere[:2], (), asset), value, NONE)
                )
            return found

        states = dict(zip(choice.states, slot.states, strict=True))
        nodes = Pointwise(states, choice.weights, lambda amount: self._ramp(terms(amount, 1, 0.0), 0.0, 0.0))
        return terms(nodes.of(act.amount), side, _paid(act))

    def _ramp(self, terms: Terms, width: float, of_the_step: float) -> int:
        """The larger of a sum and zero, smoothed over that width in cells. The adjoint's step has the other width."""
        strides = self._layout.boxes[self._step].strides.tolist()
        data = self._table.constant([width**2, *strides, of_the_step**2, *strides])
        return self._add(Kind.RAMP, self._add(Kind.SUM, terms=terms), data)

    def _terms(self, terms: Sum, values: Mapping[Slot, int], acts: tuple[Act, ...], sign: float = 1) -> Terms:
        """A term whose source has no value is worth nothing."""
        found, step = [], self._step
        for term, factor in terms.items():
            source = NONE if term.source is None else values.get(term.source)
            if source is None:
                continue
            if sign * factor == 1 and term == self._everywhere._replace(source=term.source):
                found.append((self.unit, source, NONE))
                continue
            paid, mask = 0.0 if term.payment == NO_PAYMENT else _paid(acts[term.payment]), self._mask(term.planes)
            for weight, lows, highs in self._bands_here().boxes(term) if term.band else [(1, term.lows, term.highs)]:
                own = sign * factor * weight * (term.flag is None)
                found.append(
                    (self._table.record(step, own, paid, lows, highs, term.barriers, term.performance), source, mask)
                )
            if term.flag is not None:
                self.endings.append(Ending(found[-1][0], sign * factor, acts[term.payment], term.flag))
        return found

    def _plain_record(self, step: int, factor: float) -> int:
        term: Term = self._everywhere
        return self._table.record(step, factor, 0.0, term.lows, term.highs, (), None)

    def _bands_here(self) -> Bands:
        self._bands = self._bands or Bands(self._layout, self._table.base, self._step, self._watches)
        return self._bands

    def _mask(self, planes: tuple[tuple[Plane, float], ...]) -> int:
        if planes and planes not in self._masks:
            last = self._add(Kind.PLANE, data=self._table.plane(self._step, *planes[-1]))
            self._masks[planes] = self._sum([(self.unit, last, self._mask(planes[:-1]))])
        return self._masks.get(planes, NONE)


def _paid(act: Act) -> float:
    return act.time if act.paid is None else act.paid
