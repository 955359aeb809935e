"""One contract's rules with its terms filled in. This is all that a method of pricing needs to know of it."""

import functools
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

from ..support import checks
from ..support.errors import InputError
from ..support.lanes import isfinite
from .expressions import COMPARISONS, NAME, ZERO, Node, names_in, substituted
from .rules import BASKET, BEST, CHOICES, PAY, SET, WORST, Rule, about, asset_of, is_observed
from .terms import CONTINUOUS, DAILY, DAYS_WATCHED, Numbers

# Times that are closer than this, in years, are one date.
_SAME_DATE = 1e-9


class Act(NamedTuple):
    """A rule on one date. A continuous one has the end of its watching."""

    time: float
    verb: str
    state: str
    when: Node
    amount: Node
    paid: float | None  # None for at once


class Step(NamedTuple):
    """A rule on all of its dates."""

    watching: str  # daily, continuous or ""
    start: float  # of that watching
    acts: tuple[Act, ...]


class Script(NamedTuple):
    steps: tuple[Step, ...]
    initial: Numbers
    weights: Numbers
    states: tuple[tuple[str, float], ...]  # with their first values
    maturity: float

    def acts(self) -> Iterator[Act]:
        return (act for step in self.steps for act in step.acts)

    def by_date(self) -> dict[float, list[Act]]:
        """In order of time, and then of the rules. Continuous watching is left out."""
        dated: dict[float, list[Act]] = {}
        for step in self.steps:
            for act in step.acts if step.watching != CONTINUOUS else ():
                dated.setdefault(act.time, []).append(act)
        return dict(sorted(dated.items()))

    @property
    def watched_continuously(self) -> list[Step]:
        return [step for step in self.steps if step.watching == CONTINUOUS]

    @property
    def has_choices(self) -> bool:
        return any(step.acts[0].verb in CHOICES for step in self.steps)

    def levels(self, asset: int) -> set[float]:
        """The numbers that the asset's performance, the worst or the best is compared with."""
        trees = {tree for act in self.acts() for tree in (act.when, act.amount)}
        found = set()
        for node in (node for tree in trees for node in tree.walk() if node.kind in COMPARISONS):
            for one, other in (node.parts, node.parts[::-1]):
                name = one.parts[0] if one.kind == NAME and other.is_number else ""
                if name in (WORST, BEST) or asset_of(name) == asset:
                    found.add(other.parts[0])
        return found


class ProductTerms(NamedTuple):
    """One contract out of a Product's batch, for a notional of 1."""

    rules: tuple[Rule, ...]
    values: tuple[tuple[str, Any], ...]  # each term's name, and its number or its tuple
    initial: Numbers
    weights: Numbers
    remainder: Script | None = None  # of a trade with a past

    @property
    def script(self) -> Script:
        return self.remainder or _kept_script(self)

    def with_values(self, values: Mapping[str, Any]) -> "ProductTerms":
        """Those that it has no term for are left out."""
        return self._replace(values=tuple((name, values.get(name, value)) for name, value in self.values))


def script_of(terms: ProductTerms) -> Script:
    values, assets = dict(terms.values), len(terms.initial)
    dates = {time for rule in terms.rules for time in rule.dates.times(values)}
    if not dates:
        raise InputError("no rule has a date, so the product has no end: give one, or write daily(start, end)")
    calendar, states = _Calendar(dates), {rule.state for rule in terms.rules if rule.state}
    steps = []
    for number, rule in enumerate(terms.rules, 1):
        with about(f"rule {number} ({rule.action})"):
            for name in rule.names:
                if (asset_of(name) or 0) >= assets:
                    raise InputError(f"it reads {name}, and there are {assets} assets")
            step = _step(rule, {name: values[name] for name in values.keys() - states}, calendar)
            if step.watching == CONTINUOUS and step.acts:
                _check_continuous(step.acts[0], assets)
        steps += [step] * bool(step.acts)
    first = tuple((name, values.get(name, 0.0)) for name in sorted(states))
    return Script(tuple(steps), terms.initial, terms.weights, first, calendar.last)


_kept_script = functools.lru_cache(256)(script_of)


class _Calendar:
    """Makes one date of times that differ by rounding alone."""

    def __init__(self, times: set[float]) -> None:
        self._known: dict[int, float] = {}
        self.last = max(map(self.date, sorted(times)))

    def date(self, time: float) -> float:
        slot = round(time / _SAME_DATE)
        for near in (slot, slot - 1, slot + 1):
            if near in self._known:
                return self._known[near]
        return self._known.setdefault(slot, round(time, 12))


def equally_spaced_days(start: float, end: float) -> Numbers:
    """The times of daily watching. The last is `end`."""
    if (days := max(round(DAYS_WATCHED * (end - start)), 1)) > checks.MAX_DATES:
        raise InputError(f"it watches {days:,} days, and may watch {checks.MAX_DATES:,}")
    return tuple(start + (end - start) * day / days for day in range(1, days + 1))


def _step(rule: Rule, values: Mapping[str, Any], calendar: _Calendar) -> Step:
    times, start = rule.dates.times(values), 0.0
    if watching := rule.dates.watching:
        if len(times) != len(rule.dates.picks) or (times and times[0] > times[1]):
            raise InputError(f"{watching}(start, end) takes two single times, in that order")
        start, end = map(calendar.date, times or (0.0, calendar.last))
        times = equally_spaced_days(start, end) if watching == DAILY else (end,)
    elif any(later <= earlier + _SAME_DATE for earlier, later in pairwise(times)):
        raise InputError("each of its dates must come after the one before it")

    paid: tuple[float | None, ...] = (None,) * len(times)
    if rule.payments:
        paid = _one_a_date("paid", rule.payments.times(values), len(times))
        if any(payment < time - _SAME_DATE for payment, time in zip(paid, times, strict=True)):
            raise InputError("a time in paid comes before its date")
    by_date = {name: _for_rule(rule, name, values, len(times)) for name in rule.names & values.keys()}
    acts, filled = [], dict[Numbers, tuple[Node, Node] | None]()
    by_row = zip(*by_date.values(), strict=True) if by_date else [()] * len(times)
    for time, payment, own in zip(times, paid, by_row, strict=True):
        if own not in filled:
            filled[own] = _filled(rule, dict(zip(by_date, own, strict=True)), time)
        if found := filled[own]:
            acts.append(Act(calendar.date(time), rule.verb, rule.state, *found, payment))
    return Step(watching, start, tuple(acts))


def _filled(rule: Rule, known: Mapping[str, float], time: float) -> tuple[Node, Node] | None:
    """Its condition and its amount; None if it would do nothing."""
    when, amount = substituted(rule.condition, known), substituted(rule.value, known)
    if when == ZERO or (rule.verb == PAY and amount == ZERO):
        return None
    if amount.is_number and not isfinite(amount.parts[0]):
        raise InputError(f"its amount at time {time:g} is not a finite number")
    return when, amount


def _for_rule(rule: Rule, name: str, values: Mapping[str, Any], count: int) -> Numbers:
    """A list has one value for each date of the rule, or for each date of the term that the rule slices."""
    if not isinstance(value := values[name], tuple):
        return (value,) * count
    pick, *others = rule.dates.picks or [None]
    if len(value) != count and pick and not others and isinstance(pick.source, str):
        value = pick.of(value) if len(value) == len(values[pick.source]) else value
    return _one_a_date(name, value, count)


def _one_a_date(name: str, values: Numbers, count: int) -> Numbers:
    if len(values) not in (1, count):
        raise InputError(f"{name} has {len(values)} values, and the rule {count} dates: give one, or one a date")
    return values * count if len(values) == 1 else values


def _check_continuous(act: Act, assets: int) -> None:
    """What is watched at every instant must be a touch, whose effect is the same however often it is repeated."""
    if act.verb in CHOICES:
        return
    if act.verb == PAY or any(is_observed(name) or name == act.state for name in names_in(act.amount)):
        raise InputError("continuous watching can redeem or set a state, with an amount that the spots do not move")
    if not _is_touch(act.when, assets) or (act.verb == SET and act.when.is_number):
        raise InputError(
            "continuous watching takes a level that is touched, such as worst < level, best > level, or a performance "
            "or the basket on either side of one; join several with or. Anything else can be watched daily"
        )


def _is_touch(node: Node, assets: int) -> bool:
    moving = [part for part in node.parts if isinstance(part, Node) and any(map(is_observed, names_in(part)))]
    if not moving:
        return not any(map(is_observed, names_in(node)))
    if node.kind == "or" or (node.kind == "and" and len(moving) == 1):
        return all(_is_touch(part, assets) for part in moving)
    if node.kind not in COMPARISONS[:4] or len(moving) > 1 or moving[0].kind != NAME:
        return False
    name, below = moving[0].parts[0], node.kind.startswith("<") == (moving[0] is node.parts[0])
    return assets == 1 or name == BASKET or asset_of(name) is not None or below == (name == WORST)
