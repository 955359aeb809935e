"""A choice's amount at the nodes themselves.

A smoothed kink rings, and the choice would take the crests and leave the troughs. But nobody ends a contract on a kink
that is in their favour, so an amount that is continuous needs no smoothing.
"""

from collections.abc import Callable, Mapping, Sequence

from ...products.expressions import NAME, NUMBER, Node, names_in
from ...products.rules import BASKET, BEST, WORST, is_observed
from ..rules.cases import CONSTANT

# The factors on the constant, on performances by their names, and on the march's values by their numbers.
Amount = dict[str | int, float]


def has_kinks_alone(node: Node) -> bool:
    """Whether it varies with the spots, by sums, multiples, min, max and abs alone."""

    def is_continuous(part: Node) -> bool:
        if part.kind in (NUMBER, NAME):
            return True
        return part.kind in ("+", "-", "*", "/", "min", "max", "abs") and all(map(is_continuous, part.parts))

    return any(map(is_observed, names_in(node))) and is_continuous(node)


class Pointwise:
    """`positive_part` adds the operations for the larger of an amount and zero, and returns their value."""

    def __init__(
        self, states: Mapping[str, float], weights: Sequence[float], positive_part: Callable[[Amount], int]
    ) -> None:
        self._states, self._weights, self._positive_part = states, weights, positive_part

    def of(self, node: Node) -> Amount:
        kind, parts = node
        if kind == NUMBER:
            return {CONSTANT: parts[0]}
        if kind == NAME:
            return self._named(parts[0])
        first, *others = map(self.of, parts)
        if kind in ("+", "-"):
            return _sum(first, others[0], 1 if kind == "+" else -1)
        if kind == "/":
            return _sum({}, first, 1 / others[0][CONSTANT])
        if kind == "*":
            number, other = (first, others[0]) if _is_a_number(first) else (others[0], first)
            return _sum({}, other, number.get(CONSTANT, 0.0))
        return self._extreme([first, *(others or [_sum({}, first, -1)])], -1 if kind == "min" else 1)

    def _named(self, name: str) -> Amount:
        names = [f"performance{k + 1}" for k in range(len(self._weights))]
        if name == BASKET:
            return dict(zip(names, self._weights, strict=True))
        if name in (WORST, BEST):
            return self._extreme([{each: 1.0} for each in names], 1 if name == BEST else -1)
        return {name: 1.0} if is_observed(name) else {CONSTANT: self._states[name]}

    def _extreme(self, amounts: list[Amount], side: int) -> Amount:
        """The largest; or with a side of -1, the least."""
        found, *others = amounts
        for other in others:
            lead = _sum({}, _sum(found, other, -1), side)
            more: Amount = (
                {CONSTANT: max(lead.get(CONSTANT, 0.0), 0)} if _is_a_number(lead) else {self._positive_part(lead): 1}
            )
            found = _sum(other, more, side)
        return found


def _is_a_number(amount: Amount) -> bool:
    return not any(factor for name, factor in amount.items() if name != CONSTANT)


def _sum(one: Amount, other: Amount, factor: float) -> Amount:
    return one | {name: one.get(name, 0.0) + factor * each for name, each in other.items()}
