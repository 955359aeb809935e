"""One line of a term sheet: what happens, on which dates, under what condition, and for how much."""

import keyword
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..support import checks
from ..support.errors import InputError
from . import expressions
from .expressions import Node, names_in
from .schedules import Schedule, read_schedule
from .terms import CONTINUOUS, DAILY

MAX_RULES = 100
PAY, REDEEM, ISSUER_MAY, HOLDER_MAY, SET = "pay", "redeem", "issuer may redeem", "holder may redeem", "set"
CHOICES = (ISSUER_MAY, HOLDER_MAY)
WORST, BEST, BASKET = "worst", "best", "basket"
_PERFORMANCE = re.compile(r"performance([1-9][0-9]?)")
_RESERVED = {"rules", "initial", "weight", "weights", "notional", DAILY, CONTINUOUS, *expressions.FUNCTIONS}


def asset_of(name: str) -> int | None:
    """The asset, counted from 0, whose performance has this name."""
    return int(match[1]) - 1 if (match := _PERFORMANCE.fullmatch(name)) else None


def is_observed(name: str) -> bool:
    """Whether the spots decide it."""
    return name in (WORST, BEST, BASKET) or asset_of(name) is not None


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Puts the subject before the message of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None


@dataclass(frozen=True, init=False)
class Rule:
    """On each date of `on`, if `when` holds, `action` is taken with `amount`. Any payment is made at `paid`.

    `action` is "pay", "redeem", "issuer may redeem", "holder may redeem" or "set NAME". Payments are fractions of the
    notional. `when` and `amount` are expressions, which are parsed and never run as Python.
    """

    action: str
    on: Any
    when: Any
    amount: Any
    paid: Any
    verb: str = field(init=False, repr=False)
    state: str = field(init=False, repr=False)  # that it sets
    dates: Schedule = field(init=False, repr=False)
    condition: Node = field(init=False, repr=False)
    value: Node = field(init=False, repr=False)
    payments: Schedule | None = field(init=False, repr=False)

    def __init__(self, action: str, on: Any, when: Any = None, amount: Any = None, paid: Any = None) -> None:
        verb, state = _read("action", action, _action)
        fields = {
            "verb": verb,
            "state": state,
            "dates": _read("on", on, read_schedule),
            "condition": expressions.ONE if _is_empty(when) else _read("when", when, _expression),
            "value": _read("amount", amount, _expression),
            "payments": None if _is_empty(paid) else _read("paid", paid, read_schedule),
        }
        if fields["payments"] and (verb == SET or fields["payments"].watching):
            raise InputError(f"paid is {paid!r}: it must be times, in a rule that pays or redeems")
        given = {"action": action, "on": on, "when": when, "amount": amount, "paid": paid}
        for name, value in (given | fields).items():
            object.__setattr__(
                self, name, tuple(np.ravel(value).tolist()) if name in given and np.ndim(value) else value
            )

    @property
    def names(self) -> frozenset[str]:
        """Those in its expressions."""
        return names_in(self.condition) | names_in(self.value)

    @property
    def schedule_terms(self) -> frozenset[str]:
        return self.dates.terms | (self.payments.terms if self.payments else frozenset())


class Vocabulary(NamedTuple):
    """The names that a product's rules use, by their roles."""

    states: frozenset[str]
    schedules: frozenset[str]
    numbers: frozenset[str]
    observed: frozenset[str]

    @classmethod
    def of(cls, rules: Sequence[Rule]) -> "Vocabulary":
        if not 1 <= len(rules) <= MAX_RULES:
            raise InputError(f"there are {len(rules):,} rules, and a product has 1 to {MAX_RULES}")
        states = frozenset(rule.state for rule in rules if rule.state)
        schedules = frozenset().union(*(rule.schedule_terms for rule in rules))
        used = frozenset().union(*(rule.names for rule in rules))
        observed = frozenset(filter(is_observed, used))
        for name in sorted(schedules & states | set(filter(is_observed, schedules))):
            raise InputError(f"{name!r} cannot hold dates, as it changes along a path")
        for name in sorted((used | schedules) & _RESERVED):
            raise InputError(f"{name!r} cannot be used in a rule: amounts are fractions, and spots performances")
        return cls(states, schedules, used - observed - states - schedules, observed)

    @property
    def terms(self) -> frozenset[str]:
        """All that a contract may give a value."""
        return self.states | self.schedules | self.numbers


def _is_empty(given: Any) -> bool:
    return given is None or (isinstance(given, str) and not given.strip())


def _read(part: str, given: Any, reader: Callable[[Any], Any]) -> Any:
    if _is_empty(given):
        raise InputError(f"{part} is empty: a rule needs it")
    with about(f"{part} is {str(given)[:80]!r}"):
        return reader(given)


def _expression(given: Any) -> Node:
    if isinstance(given, str):
        return expressions.parse(given)
    if np.ndim(value := checks.numbers("it", given, "price")):
        raise InputError("it must be one number or an expression; put a list or a batch in a term")
    return expressions.number(value.item())


def _action(given: Any) -> tuple[str, str]:
    words = given.split() if isinstance(given, str) else []
    if (verb := " ".join(words).lower().replace("_", " ")) in (PAY, REDEEM, *CHOICES):
        return verb, ""
    if len(words) != 2 or words[0].lower() != SET:
        raise InputError("write pay, redeem, issuer may redeem, holder may redeem, or set and a state's name")
    if not words[1].isidentifier() or keyword.iskeyword(words[1]) or words[1] in _RESERVED or is_observed(words[1]):
        raise InputError(f"{words[1]!r} cannot be the name of a state")
    return SET, words[1]
