"""A product as data: a list of rules, and the terms that they name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..support import checks
from ..support.checks import Array
from ..support.errors import InputError
from .rules import BASKET, BEST, WORST, Rule, Vocabulary
from .script import ProductTerms
from .terms import each_of, levels
from .written import Written


@dataclass(frozen=True, eq=False, init=False)
class ByDate:
    """A term with one value for each date of its rule, on the last axis. None is a level that is never reached."""

    values: Array

    def __init__(self, values: Any) -> None:
        numbers = np.atleast_1d(levels("ByDate", values, np.inf, "price"))
        if not 1 <= numbers.shape[-1] <= checks.MAX_DATES:
            raise InputError(f"ByDate has {numbers.shape[-1]:,} values: it must have 1 to {checks.MAX_DATES:,}")
        object.__setattr__(self, "values", numbers)


@dataclass(frozen=True, eq=False, init=False)
class Product(Written):
    """On each date its rules apply from the first to the last. It ends at a redemption, or after its last date.

    Performances are spots over `initial`, and `weight` has the basket's weights on them. Each further keyword is a
    term: a list of times if a rule's `on` or `paid` names it, a ByDate, or else a number, which may be a batch.
    Times may be tenors or dates, with `start`, `expiry`, `as_of` and `calendar` as for an Autocallable.
    """

    rules: tuple[Rule, ...]
    initial: Array
    notional: Array
    weight: Array | None
    terms: Mapping[str, Any]

    def __init__(
        self,
        rules: Sequence[Rule],
        *,
        initial: ArrayLike | None = None,
        notional: ArrayLike = 1,
        weight: ArrayLike | None = None,
        **terms: Any,
    ) -> None:
        terms = {**terms.pop("terms"), **terms} if isinstance(terms.get("terms"), Mapping) else terms
        weight = terms.pop("weights", weight)
        if not isinstance(rules, list | tuple) or not all(isinstance(rule, Rule) for rule in rules):
            raise InputError(f"rules is {str(rules)[:80]}: it must be a list of Rule")
        vocabulary = Vocabulary.of(rules)
        _check_names(rules, vocabulary, terms)
        if BASKET in vocabulary.observed and weight is None:
            raise InputError("a rule reads basket, so the product needs weight: give one for each asset")
        trade = terms.keys() & {"start", "as_of", "calendar"} - vocabulary.terms
        if initial is None and "start" not in terms:
            raise InputError("initial is missing: give it, or a start whose closes it takes")
        given = {"rules": tuple(rules), "initial": initial, "notional": notional, "weight": weight, "terms": terms}
        if self._keep_if_written(given, [terms[name] for name in vocabulary.schedules], bool(trade) or initial is None):
            return
        fields = {
            "rules": tuple(rules),
            "initial": checks.numbers("initial", initial),
            "notional": checks.numbers("notional", notional),
            "weight": None if weight is None else checks.numbers("weight", weight, "weights"),
            "terms": MappingProxyType({name: _term(name, value, vocabulary) for name, value in terms.items()}),
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (self.rules, self.initial, self.notional, self.weight, dict(self.terms))

    @cached_property
    def maturity(self) -> Array:
        """Its last date."""
        lists = {name: tuple(self.terms[name].tolist()) for name in Vocabulary.of(self.rules).schedules}
        return np.array(max((time for rule in self.rules for time in rule.dates.times(lists)), default=0.0))

    @property
    def unused(self) -> list[str]:
        """The terms that no rule reads."""
        vocabulary = Vocabulary.of(self.rules)
        weights = ["weight"] * (self.weight is not None and BASKET not in vocabulary.observed)
        return sorted(self.terms.keys() - vocabulary.terms) + weights

    def each(self, assets: int) -> Array:
        """The terms of each contract in the batch."""
        vocabulary = Vocabulary.of(self.rules)
        used = {name: value for name, value in self.terms.items() if name in vocabulary.terms}
        shared = {name: tuple(used.pop(name).tolist()) for name in vocabulary.schedules}
        listed = {name: (v.values, v.values.shape[-1]) for name, v in used.items() if isinstance(v, ByDate)}
        single = {name: value for name, value in used.items() if name not in listed}
        weight = np.zeros(()) if self.weight is None else self.weight

        def made(initial: Any, weight: Any, **values: Any) -> ProductTerms:
            return ProductTerms(self.rules, tuple(sorted((shared | values).items())), initial, weight)

        return each_of(made, single, listed | {"initial": (self.initial, assets), "weight": (weight, assets)})


def _rebuilt(rules: Any, initial: Any, notional: Any, weight: Any, terms: dict[str, Any]) -> Product:
    return Product(rules, initial=initial, notional=notional, weight=weight, **terms)


def _check_names(rules: Sequence[Rule], vocabulary: Vocabulary, terms: Mapping[str, Any]) -> None:
    for number, rule in enumerate(rules, 1):
        for name in sorted((rule.names & vocabulary.numbers | rule.schedule_terms) - terms.keys()):
            known = [*terms, *vocabulary.states, WORST, BEST, BASKET, "performance1"]
            close = "".join(f"; perhaps {each!r} is meant" for each in get_close_matches(name, known, 1))
            raise InputError(f"rule {number} ({rule.action}): {name!r} is no term, state or performance{close}")


def _term(name: str, value: Any, vocabulary: Vocabulary) -> Any:
    if name in vocabulary.schedules:
        times = np.atleast_1d(checks.numbers(name, value.values if isinstance(value, ByDate) else value, "times"))
        if times.ndim != 1 or len(times) > checks.MAX_DATES:
            raise InputError(f"{name} has shape {times.shape}: it must be one list of up to {checks.MAX_DATES:,} times")
        return times
    if isinstance(value, ByDate):
        if name in vocabulary.states:
            raise InputError(f"{name} is a state, so its term is the one value that it starts at")
        return value
    return checks.numbers(name, value, "price")
