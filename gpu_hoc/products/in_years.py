"""From a contract whose times are dates and tenors to the same contract in years, with its diary."""

from typing import Any

import numpy as np

from ..markets.calendars import Calendar
from ..markets.fixings import no_closes
from ..support.errors import InputError
from .autocallable import Autocallable
from .contracts import Market
from .diary import Diary
from .product import Product
from .rules import Vocabulary
from .terms import WATCHING
from .written import Written, date_argument, schedule_of, years_of

TRADE_TERMS = ("start", "expiry", "as_of", "calendar")
_NOTE_TIMES = ("times", "payment_times", "knock_in_times", "issuer_call_times")


def in_years(contract: Any, market: Market) -> tuple[Any, Diary | None]:
    """The times are counted from the diary's earliest date. A contract that was given in years has no diary."""
    if not getattr(contract, "written", None) or not isinstance(market, Market):
        return contract, None
    arguments = dict(contract.written)
    if isinstance(contract, Product):
        arguments |= arguments.pop("terms")
        vocabulary = Vocabulary.of(contract.rules)
        trade = {
            name: (arguments.get if name in vocabulary.terms else arguments.pop)(name, None) for name in TRADE_TERMS
        }
        names = sorted(vocabulary.schedules, key=lambda name: name != "times")
    else:
        trade = {name: arguments.pop(name, None) for name in TRADE_TERMS}
        names = list(_NOTE_TIMES) if isinstance(contract, Autocallable) else ["maturity"]
    diary = _diary(market, trade, arguments)

    # The barrier and the exercise hold times of their own.
    parts = {name: arguments[name] for name in ("barrier", "exercise") if isinstance(arguments.get(name), Written)}
    inner = {name: dict(part.written or vars(part)) for name, part in parts.items()}
    places = [(arguments, name) for name in names] + [
        (own, "times" if "times" in own else "start") for own in inner.values()
    ]
    places = [(own, name) for own, name in places if own.get(name) is not None and not _is_a_word(own[name])]
    expiry = date_argument("expiry", trade["expiry"], diary.today) if diary and "expiry" not in names else None
    for own, name in places:
        days = diary and schedule_of(own[name], diary, expiry, lambda: _observations(arguments, diary))
        own[name] = years_of(name, own[name] if days is None else days, diary, market.day_count)
    if expiry and diary and abs(np.max(arguments.get("times", 0)) - diary.years_to(expiry)) > 7 / 360:
        raise InputError(f"expiry is {expiry}, and the last of times is another date: leave it out")
    for own, name in places if diary else ():
        own[name] = np.maximum(own[name] + diary.age, 0)  # type: ignore[union-attr]
    if "initial" in arguments and arguments["initial"] is None:
        arguments["initial"] = _initial(market, diary)
    arguments |= {name: type(parts[name])(**own) for name, own in inner.items()}
    return type(contract)(**arguments), diary


def _diary(market: Market, trade: dict[str, Any], arguments: dict[str, Any]) -> Diary | None:
    if market.date is None:
        for name in (name for name, value in trade.items() if value is not None and name not in arguments):
            raise InputError(f"{name} is given, so the market needs a date: give Market(..., date=)")
        return None
    sizes = (np.asarray(each).shape[-1:] for each in (market.spot, market.vol, arguments.get("initial")))
    assets = max([1, *(size for shape in sizes for size in shape)])
    closes = market.fixings or [
        no_closes(market.assets[k] if market.assets else f"asset {k + 1}") for k in range(assets)
    ]
    if len(closes) != assets:
        raise InputError(
            f"fixings has the closes of {len(closes)} assets, and there are {assets}: name them in assets="
        )
    start, as_of = (date_argument(name, trade[name], market.date) for name in ("start", "as_of"))
    return Diary(market.date, market.day_count, closes, start, as_of, Calendar(trade["calendar"] or ""))


def _is_a_word(given: Any) -> bool:
    return isinstance(given, str) and given.strip().lower() in WATCHING


def _observations(arguments: dict[str, Any], diary: Diary) -> list[Any]:
    if not isinstance(arguments.get("times"), np.ndarray):
        raise InputError("business days are counted from the dates in times, and there are none")
    return [diary.day_of(time) for time in np.ravel(arguments["times"]).tolist()]


def _initial(market: Market, diary: Diary | None) -> Any:
    if diary is None:
        raise InputError("initial is missing: give it, or give start and a market with a date and fixings")
    if diary.start == diary.today:
        return market.spot
    return [diary.initial(k, 0.0) for k in range(len(diary.closes))]
