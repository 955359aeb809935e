"""Works out a date's rules symbolically: the regions of the spots within which all that they do is linear.

A value is a linear form: a number, plus multiples of the worst, the best, performances, and states that enter
linearly. Whenever a comparison is undecided, the region is split at its level, and the rules are followed again in
each half.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

from ...products.expressions import COMPARISONS, NAME, NUMBER, Node
from ...products.rules import BASKET, BEST, PAY, SET, WORST, asset_of, is_observed
from ...support.lanes import isfinite, isinf

Form = dict[str, float]  # the number is under CONSTANT
CONSTANT = ""
# A node of this kind holds where the barrier of its number is touched.
TOUCHED = "touched"
MOST_CASES = 256


class NotOnAGridError(Exception):
    """Its message names what a grid cannot price."""


class Barrier(NamedTuple):
    """As a quantity: positive where the barrier of this number is not touched."""

    number: int


class Plane(NamedTuple):
    """As a quantity: the sum of these weights times the performances."""

    weights: tuple[float, ...]


# For each quantity that has been compared: the levels that it lies between. A quantity is the worst, the best, the
# name of a performance, a Plane or a Barrier.
Region = dict[Hashable, tuple[float, float]]


class Action(NamedTuple):
    """An act, apart from its times."""

    verb: str
    state: str
    when: Node
    amount: Node


class Case(NamedTuple):
    region: Region
    payments: dict[int, Form]  # by the number of the action
    states: dict[str, Form]
    has_ended: bool  # by the last of those actions


class _UndecidedError(Exception):
    """Its arguments are the quantity, its present bounds, and the level between them."""


def cases_of(actions: Sequence[Action], states: Mapping[str, Form], weights: Sequence[float]) -> list[Case]:
    cases, regions = [], [Region()]
    while regions:
        region = regions.pop()
        try:
            cases.append(_Reader(region, dict(states), weights).follow(actions))
        except _UndecidedError as undecided:
            quantity, (low, high), level = undecided.args
            regions += [region | {quantity: (low, level)}, region | {quantity: (level, high)}]
        if len(cases) + len(regions) > MOST_CASES:
            raise NotOnAGridError(f"a date whose rules tell more than {MOST_CASES} cases apart")
    return cases


def is_constant(form: Form) -> bool:
    return not any(factor for name, factor in form.items() if name != CONSTANT)


def _sum(one: Form, other: Form, sign: float) -> Form:
    return one | {name: one.get(name, 0.0) + sign * factor for name, factor in other.items()}


class _Reader:
    def __init__(self, region: Region, states: dict[str, Form], weights: Sequence[float]) -> None:
        self._region, self._states, self._weights = region, states, weights

    def follow(self, actions: Sequence[Action]) -> Case:
        payments = {}
        for number, action in enumerate(actions):
            if not self._holds(action.when):
                continue
            amount = self._value(action.amount)
            if not all(map(isfinite, amount.values())):
                raise NotOnAGridError("an amount that is not finite")
            if action.verb == SET:
                self._states[action.state] = amount
                continue
            payments[number] = amount
            if action.verb != PAY:
                return Case(self._region, payments, self._states, True)
        return Case(self._region, payments, self._states, False)

    def _holds(self, node: Node) -> bool:
        form = self._value(node)
        return bool(form.get(CONSTANT)) or not is_constant(form)

    def _value(self, node: Node) -> Form:
        kind, parts = node
        if kind == NUMBER:
            return {CONSTANT: parts[0]}
        if kind == NAME:
            return self._named(parts[0])
        if kind == TOUCHED:
            return {CONSTANT: float(not self._above(Barrier(parts[0]), 0.0))}
        if kind == "if":
            return self._value(parts[1] if self._holds(parts[0]) else parts[2])
        if kind in ("and", "or", "not"):
            truths = map(self._holds, parts)
            return {CONSTANT: float(all(truths) if kind == "and" else any(truths) == (kind == "or"))}
        first, *others = map(self._value, parts)
        if kind in ("+", "-"):
            return _sum(first, others[0], 1 if kind == "+" else -1)
        if kind in ("*", "/"):
            return self._product(first, others[0], kind)
        if kind in COMPARISONS:
            return {CONSTANT: float(self._compares(_sum(first, others[0], -1), kind))}
        for other in others if kind != "abs" else [_sum({}, first, -1)]:
            if self._compares(_sum(first, other, -1), ">" if kind == "min" else "<"):
                first = other
        return first

    def _named(self, name: str) -> Form:
        if name == BASKET:
            return {f"performance{k + 1}": weight for k, weight in enumerate(self._weights)}
        if name in (WORST, BEST) and len(self._weights) == 1:
            return {"performance1": 1.0}
        return {name: 1.0} if is_observed(name) else self._states[name]

    @staticmethod
    def _product(one: Form, other: Form, kind: str) -> Form:
        if kind == "*" and is_constant(one):
            one, other = other, one
        if not is_constant(other):
            raise NotOnAGridError("an amount that is not piecewise linear")
        number = other.get(CONSTANT, 0.0)
        factor = number if kind == "*" else 1 / number if number else math.nan
        return {name: factor * each for name, each in one.items()}

    def _compares(self, gap: Form, kind: str) -> bool:
        """Whether `gap` is so to zero. Two quantities that vary are never equal."""
        constant, factors = gap.get(CONSTANT, 0.0), {name: each for name, each in gap.items() if name and each}
        if not factors or isinf(constant):
            tests = constant < 0, constant <= 0, constant > 0, constant >= 0, constant == 0, constant != 0
            return tests[COMPARISONS.index(kind)]
        if kind in ("==", "!="):
            return kind == "!="
        if not all(map(is_observed, factors)):
            raise NotOnAGridError("a condition on a state that takes many values")
        quantity: Hashable
        quantity, lead = min(factors.items())
        if len(factors) > 1:
            if any(asset_of(name) is None for name in factors):
                raise NotOnAGridError("a condition that compares the worst or the best with another performance")
            quantity = Plane(tuple(factors.get(f"performance{k + 1}", 0.0) / lead for k in range(len(self._weights))))
        return (self._above(quantity, -constant / lead) == (lead > 0)) == kind.startswith(">")

    def _above(self, quantity: Hashable, level: float) -> bool:
        low, high = self._region.get(quantity, (0.0 if isinstance(quantity, str) else -math.inf, math.inf))
        if level <= low + 1e-13:
            return True
        if level >= high - 1e-13:
            return False
        raise _UndecidedError(quantity, (low, high), level)
