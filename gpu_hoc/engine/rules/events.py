"""A date's rules as sums of terms over the grids that hold the value just after it.

Each value of the discrete states has a grid. A state that enters linearly, as a memory coupon does, has one more: the
value of one unit of it. Every term counts within a box of performances, whose edges a grid can smooth one axis at a
time. That keeps the order where two levels lie close together, as a product of two smoothed steps would not.
"""

import functools
import math
import operator
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from ...products.expressions import NAME, NUMBER, ONE, Node, names_in
from ...products.rules import BEST, PAY, SET, WORST, asset_of, is_observed
from ...products.script import Script
from ...products.terms import Numbers
from .cases import CONSTANT, Action, Barrier, Form, NotOnAGridError, Plane, Region, cases_of, is_constant

MOST_GRIDS = 128
States = tuple[float, ...]  # the discrete ones, in the order of their names
NO_PAYMENT = -1


class Slot(NamedTuple):
    """A grid: for these discrete states, the value itself or that of one unit of a linear state."""

    states: States
    linear: str = CONSTANT


class Band(NamedTuple):
    """The integral, over levels from `low` to `high`, of where the worst or the best is above the level."""

    quantity: str
    low: float
    high: float


class Term(NamedTuple):
    """All but its factor."""

    lows: Numbers  # of each performance
    highs: Numbers
    planes: tuple[tuple[Plane, float], ...] = ()  # each above its level
    barriers: tuple[int, ...] = ()  # none of which is touched
    band: Band | None = None
    performance: int | None = None  # by which it is multiplied
    source: Slot | None = None
    payment: int = NO_PAYMENT  # the action whose payment's discount it takes
    flag: float | None = None  # with one, the term pays nothing, and only marks where that action ends the product

    def within(self, other: "Term") -> "Term":
        lows, highs = tuple(map(max, self.lows, other.lows)), tuple(map(min, self.highs, other.highs))
        parts = self.planes + other.planes, self.barriers + other.barriers, self.band or other.band
        return Term._make((lows, highs, *parts, *self[5:]))

    def paying_as(self, other: "Term") -> "Term":
        """With the other's source, payment and flag."""
        return Term._make(self[:6] + other[6:])


Sum = dict[Term, float]


def everywhere(assets: int) -> Term:
    return Term((0.0,) * assets, (math.inf,) * assets)


@dataclass(frozen=True, eq=False)
class Event:
    sums: dict[Slot, Sum]  # for each grid before it
    after: frozenset[States]


@dataclass(frozen=True, eq=False)
class Choice:
    """For each grid: what ending pays, and where that is allowed."""

    action: Action
    amounts: dict[Slot, Sum]
    allowed: dict[Slot, Sum]
    states: Sequence[str]  # the names of a slot's
    weights: Numbers


class Phase(NamedTuple):
    """Rules of one date that make one event, or one choice."""

    compiled: Event | Choice
    first_act: int  # among the date's


class Compiler:
    """Of one contract. Dates that have the same rules and states share their events.

    If `flag` names a state, each ending is marked with its value, so that the adjoint can tell their chances.
    A date that needs more than `most_grids` is refused.
    """

    def __init__(self, script: Script, flag: str, most_grids: float) -> None:
        self._most_grids = most_grids
        self._weights, self._assets, self._flag = script.weights, len(script.initial), flag
        self.linear = () if script.has_choices else tuple(name for name in _linear_states(script) if name != flag)
        self.discrete = tuple(name for name, _ in script.states if name not in self.linear)
        self.event, self.choice = functools.cache(self._event), functools.cache(self._choice)
        self._everywhere = everywhere(self._assets)

    def _event(self, actions: tuple[Action, ...], before: frozenset[States], read_later: frozenset[str]) -> Event:
        sums: dict[Slot, Sum] = {}
        after, read = set(), read_later.union(*(names_in(a.when) | names_in(a.amount) for a in actions))
        for states in sorted(before):
            own = {
                name: defaultdict[Term, float](float) for name in (CONSTANT, *self.linear) if not name or name in read
            }
            for region, payments, onward, has_ended in cases_of(actions, self._forms(states), self._weights):
                parts = [(form, self._everywhere._replace(payment=number)) for number, form in payments.items()]
                if has_ended and self._flag:
                    parts.append(({CONSTANT: 1.0}, self._mark(max(payments), onward[self._flag][CONSTANT])))
                if not has_ended:
                    after.add(next_states := self._discrete_values(onward, read_later))
                    units = {CONSTANT: {CONSTANT: 1.0}} | {
                        name: onward[name] for name in self.linear if name in read_later
                    }
                    parts += [
                        (form, self._everywhere._replace(source=Slot(next_states, name)))
                        for name, form in units.items()
                    ]
                boxes: dict[str, list[tuple[float, Term]]] = {}  # by what is observed
                for form, term in parts:
                    for name, factor in (each for each in form.items() if each[1]):
                        grid, observed = (CONSTANT, name) if is_observed(name) else (name, CONSTANT)
                        if observed not in boxes:
                            boxes[observed] = list(self._in_region(region, observed))
                        for share, box in boxes[observed]:
                            own[grid][box.paying_as(term)] += share * factor
            sums |= {Slot(states, name): _tidied(terms) for name, terms in own.items()}
        if max(len(sums), len(after)) > self._most_grids:
            raise NotOnAGridError(f"states that take more than {self._most_grids} values together")
        return Event(sums, frozenset(after))

    def _choice(self, action: Action, states: frozenset[States]) -> Choice:
        def paid(when: Node, amount: Node) -> dict[Slot, Sum]:
            sums = self.event((Action(PAY, "", when, amount),), states, frozenset(self.discrete)).sums
            return {slot: {term: f for term, f in terms.items() if term.source is None} for slot, terms in sums.items()}

        amounts = paid(ONE, action.amount)
        for slot, terms in amounts.items() if self._flag else ():
            terms[self._mark(0, slot.states[self.discrete.index(self._flag)])] = 1.0
        return Choice(action, amounts, paid(action.when, ONE), self.discrete, self._weights)

    def _mark(self, action: int, flag: float) -> Term:
        return self._everywhere._replace(payment=action, flag=flag)

    def _forms(self, states: States) -> dict[str, Form]:
        discrete = {name: {CONSTANT: value} for name, value in zip(self.discrete, states, strict=True)}
        return discrete | {name: {name: 1.0} for name in self.linear}

    def _discrete_values(self, states: dict[str, Form], read_later: frozenset[str]) -> States:
        """One that no later rule reads is taken as 0, so that it needs no grid."""
        if not all(is_constant(states[name]) for name in self.discrete if name in read_later):
            raise NotOnAGridError("a state that follows the spots and does not enter linearly")
        return tuple(round(states[name].get(CONSTANT, 0.0), 12) * (name in read_later) + 0.0 for name in self.discrete)

    def _in_region(self, region: Region, observed: str) -> Iterator[tuple[float, Term]]:
        """What is observed, or else 1, within the region: as a sum of terms."""
        term = self._everywhere
        if observed in (WORST, BEST):
            region = {observed: (0.0, math.inf)} | region
        elif observed:
            term = term._replace(performance=asset_of(observed))
        between = (self._between(quantity, *bounds, quantity == observed) for quantity, bounds in region.items())
        for parts in product(*between):
            yield (
                math.prod(share for share, _ in parts),
                functools.reduce(Term.within, (part for _, part in parts), term),
            )

    def _between(self, quantity: Hashable, low: float, high: float, times_itself: bool) -> list[tuple[float, Term]]:
        """With x the worst or the best, x 1(a ≤ x < b) = a 1(x ≥ a) − b 1(x ≥ b) + ∫ 1(x ≥ level) from a to b."""
        if isinstance(quantity, str) and (asset := asset_of(quantity)) is not None:
            lows, highs = list(self._everywhere.lows), list(self._everywhere.highs)
            lows[asset], highs[asset] = low, high
            return [(1.0, Term(tuple(lows), tuple(highs)))]
        ends = [
            (sign * (level if times_itself else 1), level) for sign, level in ((1, low), (-1, high)) if level < math.inf
        ]
        parts = [(factor * share, term) for factor, level in ends for share, term in self._above(quantity, level)]
        return parts + [(1.0, self._everywhere._replace(band=Band(str(quantity), low, high)))] * times_itself

    def _above(self, quantity: Hashable, level: float) -> list[tuple[float, Term]]:
        everywhere, levels = self._everywhere, (level,) * self._assets
        if level == (0 if isinstance(quantity, str) else -math.inf):
            return [(1.0, everywhere)]
        if isinstance(quantity, Barrier):
            return [(1.0, everywhere._replace(barriers=(quantity.number,)))]
        if isinstance(quantity, Plane):
            return [(1.0, everywhere._replace(planes=((quantity, level),)))]
        if quantity == WORST:
            return [(1.0, everywhere._replace(lows=levels))]
        return [(1.0, everywhere), (-1.0, everywhere._replace(highs=levels))]


def _tidied(terms: Sum) -> Sum:
    """Without those that cancel, or whose box is empty."""
    return {term: f for term, f in terms.items() if abs(f) > 1e-14 and all(map(operator.lt, term.lows, term.highs))}


def _linear_states(script: Script) -> Sequence[str]:
    """Those that rules only add up and scale."""
    acts, states = {act[1:5] for act in script.acts()}, {name for name, _ in script.states}
    linear = set(states)
    while True:
        others = set[str]()
        for verb, state, when, amount in acts:
            others |= names_in(when) | (
                names_in(amount) if verb == SET and state not in linear else _not_linear(amount, linear)
            )
        if not others & linear:
            return tuple(sorted(linear))
        linear -= others


def _not_linear(node: Node, linear: set[str]) -> frozenset[str]:
    """The names that the value is not linear in."""
    if node.kind in (NUMBER, NAME):
        return frozenset()
    parts = [_not_linear(part, linear) for part in node.parts]
    if node.kind == "if":
        parts[0] = names_in(node.parts[0])
    elif node.kind == "/":
        parts[1] = names_in(node.parts[1])
    elif node.kind == "*":
        varies = [any(name in linear or is_observed(name) for name in names_in(part)) for part in node.parts]
        parts = [names_in(node)] if all(varies) else parts
    elif node.kind not in ("+", "-"):
        parts = [names_in(node)]
    return frozenset().union(*parts)
