"""Notes, digitals, barriers and options as rules, so that one description of each serves every method."""

import functools
from typing import Any

import numpy as np

from ..support.checks import Array
from ..support.lanes import of_the_first
from .product import ByDate, Product
from .rules import Rule
from .script import Script, script_of
from .terms import AT_MATURITY, CONTINUOUS, DAILY, Barrier, NoteTerms

KNOCKED_IN = "knocked_in"  # a note's flag
_FAR = 1e99
_BY_DATE = "coupon", "coupon_level", "call_level", "call_coupon"
_SINGLE = "knock_in", "final_coupon", "put_strike"
_rule = functools.lru_cache(256)(Rule)


def note_product(note: Any, notional: Any = 1) -> Product:
    """`note` is an Autocallable, or the NoteTerms of one."""
    times, paid = np.array(note.times), np.array(note.payment_times)
    may_call = np.isin(times, times[:-1] if note.issuer_call_times is None else note.issuer_call_times)
    on, watched = _watching("knock_in_times", note.knock_in_times, "times[-1]")
    below = "worst <= knock_in" if on == CONTINUOUS else "worst < knock_in"
    rules = [_rule("set knocked_in", on, f"knock_in > 0 and {below}", 1)]
    if np.any(note.memory):
        rules += [
            _rule("set owed", "times", None, "owed * memory + coupon"),
            _rule("pay", "times", "worst >= coupon_level", "owed", "payment_times"),
            _rule("set owed", "times", "worst >= coupon_level", 0),
        ]
        watched |= {"memory": note.memory, "owed": note.missed}
    else:
        rules += [_rule("pay", "times", "worst >= coupon_level", "coupon", "payment_times")]
    at_maturity = "min(1, worst / put_strike) if knocked_in else 1 + final_coupon"
    rules += [
        _rule("redeem", "times", "worst >= call_level", "1 + call_coupon", "payment_times"),
        _rule("issuer may redeem", "issuer_call_times", "issuer_call", 1, "issuer_pays"),
        _rule("redeem", "times[-1]", None, at_maturity, "payment_times[-1]"),
    ]
    by_date: dict[str, Any] = {name: ByDate(getattr(note, name)) for name in _BY_DATE}
    return Product(
        rules,
        initial=note.initial,
        notional=notional,
        times=times,
        payment_times=paid,
        issuer_call_times=times[may_call],
        issuer_pays=paid[may_call],
        **by_date,
        **{name: getattr(note, name) for name in (*_SINGLE, "knocked_in", "issuer_call")},
        **watched,
    )


def note_script(note: NoteTerms) -> Script:
    """Its amounts, its levels and `initial` may be Lanes."""
    terms = note_product(of_the_first(note)).each(len(note.initial)).item()
    own = {name: getattr(note, name) for name in (*_BY_DATE, *_SINGLE)} | {"owed": note.missed}
    return script_of(terms.with_values(own)._replace(initial=note.initial))


def barrier_values(barrier: Barrier) -> dict[str, Any]:
    """By their names among an option's terms. They may be Lanes, which must agree on the levels that there are."""
    sides = ("lower", barrier.lower), ("upper", barrier.upper)
    levels = {f"{side}{k}": level for side, own in sides for k, level in enumerate(own, 1) if 0 < level < _FAR}
    return levels | {"rebate": barrier.rebate}


def digital_product(underlying: str, weights: Any, sign: Any, strike: Any, maturity: float, cash: Any = 1) -> Product:
    """`underlying` is basket, worst or best. With `initial` at 1, performances are the spots themselves."""
    rules = [_rule("pay", "maturity", f"sign * ({underlying} - strike) > 0", "cash")]
    return Product(rules, initial=1, weight=weights, sign=sign, strike=strike, maturity=maturity, cash=cash)


def option_product(
    underlying: str, weights: Any, sign: Any, strike: Any, maturity: float, exercise: Any = (), barrier: Any = None
) -> Product:
    """`exercise` has a Bermudan's dates, or is the one time from which an American may be exercised.

    `barrier` has the fields of terms.Barrier.
    """
    payoff, rules = f"max(sign * ({underlying} - strike), 0)", []
    terms: dict[str, Any] = {"sign": sign, "strike": strike, "maturity": maturity}
    alive = None
    if barrier is not None:
        touched, levels = _touched(np.asarray(barrier.lower), np.asarray(barrier.upper))
        on, watched = _watching("barrier_times", barrier.times, "maturity")
        terms |= levels | watched | {"rebate": barrier.rebate, "knocked": barrier.knocked}
        if barrier.knocks_in:
            rules.append(_rule("set knocked", on, touched, 1))
            payoff, alive = f"{payoff} if knocked else rebate", "knocked"
        else:
            rules += [_rule("redeem", 0, "knocked", 0), _rule("redeem", on, touched, "rebate")]
    if not np.ndim(exercise):
        rules.append(_rule("holder may redeem", "continuous(start, maturity)", alive, payoff))
        terms["start"] = exercise
    elif len(early := np.unique([time for time in exercise if time < maturity * (1 - 1e-12)])):
        rules.append(_rule("holder may redeem", "exercise_times", alive, payoff))
        terms["exercise_times"] = early
    return Product([*rules, _rule("redeem", "maturity", None, payoff)], initial=1, weight=weights, **terms)


def _watching(name: str, times: Any, at_maturity: str) -> tuple[str, dict[str, Any]]:
    """A rule's `on`, and the term that it needs."""
    if not isinstance(times, str):
        return name, {name: times}
    return {AT_MATURITY: at_maturity, DAILY: DAILY, CONTINUOUS: CONTINUOUS}[times], {}


def _touched(lower: Array, upper: Array) -> tuple[str, dict[str, Any]]:
    """The condition, and its terms. An asset with no level on one side gets one that is never reached."""
    tests, terms = [], {}
    sides = ("lower", "<=", "worst", np.where(lower > 0, lower, -1.0)), ("upper", ">=", "best", np.minimum(upper, _FAR))
    for side, sign, extreme, levels in sides:
        for k, level in enumerate(np.moveaxis(np.atleast_1d(levels), -1, 0), 1):
            if ((level > 0) & (level < _FAR)).any():
                # One level serves every asset.
                tests.append(f"{extreme if levels.shape[-1:] in ((), (1,)) else f'performance{k}'} {sign} {side}{k}")
                terms[f"{side}{k}"] = level
    return " or ".join(tests), terms
