"""What a column's name means: one of the format's own, a usual other name, a near miss, or an unread term."""

import functools
import re
import unicodedata
from collections.abc import Collection
from difflib import SequenceMatcher
from typing import Any, NamedTuple

from ...engine.result import pair_name
from ...support.checks import MAX_ASSETS
from ..cells.units import DAYS, MONTHS, PERCENT, PLAIN, Unit, family_of, read_unit, suits

FAMILIES = dict.fromkeys(("spot", "vol", "weight", "dividend"), ("1", "2", "3")) | {"corr": ("12", "13", "23")}
_FIRST = ["strike", "maturity", "rate", "exercise_count"] + [s + n for s, ends in FAMILIES.items() for n in ends]
KNOWN = {name.replace("_", ""): name for name in ("kind", "payoff", "exercise", "expiry", *_FIRST)}
# The columns of the fourth asset and later ones have no other names, and --keep passes them through.
_LATER = [
    name
    for k in range(4, MAX_ASSETS + 1)
    for name in (*(f"{s}{k}" for s in FAMILIES if s != "corr"), *(f"corr{pair_name(j, k)}" for j in range(1, k)))
]
LATER = {name.replace("_", ""): name for name in _LATER}
NUMERIC = _FIRST + _LATER

_EXPIRY = "(maturity|expiry|expiration|exp)"
# Other words for the optional columns, whose silent absence would change a price.
_SYNONYMS = {
    "dividend": r"div|divs|q|yield|(div|dividend)(yield|yld|rate)",
    "exercise": r"(option|exercise|ex)?style|exercisetype",
    "payoff": r"payofftype",
}
# Single letters are left out: a T or an r may be anything.
_OTHER_NAMES = {
    "kind": r"(option|opt)(type|kind|right)|type|right|(call(or)?put|put(or)?call|cp|pc)(flag|type|ind)?",
    "strike": r"strike(price|level|px)?|exerciseprice",
    "maturity": rf"maturity|tenor|term|tt[me]|dte|(time|years?|yrs|months|days)to{_EXPIRY}",
    "expiry": rf"{_EXPIRY}date|expiry|expiration|expires",
    "rate": r"(interest|riskfree(interest)?|rf|discount|zero)?rate|riskfree|rfr?",
    "exercise_count": r"(number|num|no|n)(of)?exercises",
    "spot": r"spot(price|level|px)?|(underlying|stock|share|asset)(price|level|px|spot)",
    "vol": r"(implied|imp|impl)?vol(atility)?|sigma|iv",
    "weight": r"weight(s|ing)?|wt|wgt",
    "corr": r"corr(el|elation)?",
    "dividend": f"dividends?|{_SYNONYMS['dividend']}",
    "exercise": _SYNONYMS["exercise"],
    "payoff": _SYNONYMS["payoff"],
}
# Names that give way to any other name for the same column.
_VAGUE = ("type", "right", "term", "yield", "style")
# Terms of a contract that would change its price, and that no column of the format holds.
_TERMS = re.compile(
    r"barrier|knock|rebate|dividend|daycount|(first|early|last)(exercise|call)|exercise(start|from|date|time|window)"
    r"|(up|down)and(in|out)|quanto|autocall|digital|binary|averaging|lookback"
    r"|issuercall|call(times|dates|schedule)|noncall|participation|gearing|buffer|airbag"
    r"|\b(ko|ki|divs?|dcc|repo|borrow|asian|cap|floor|(lower|upper)\d?)\b"
)


class Meaning(NamedTuple):
    family: str  # a column of the format, without its assets' digits
    digits: str
    unit: Unit
    vague: bool


def normalise(name: Any) -> str:
    """Drops case, spacing and punctuation."""
    return _normalised(str(name))


@functools.lru_cache(4096)
def _normalised(text: str) -> str:
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", text).casefold())


def own_unit(name: str) -> Unit:
    """Of a column that has one of the format's own names, which leaves room for a sign at most."""
    signs = "".join(re.findall("[%$€£¥]", unicodedata.normalize("NFKC", name)))
    return PERCENT if "%" in signs else read_unit(signs) or PLAIN


def other_meaning(name: str) -> Meaning | None:
    """What a name that is not the format's own usually stands for."""
    if len(name) > 80:
        return None
    bracket = re.fullmatch(r"(.*?)[(\[](.*)[)\]](.*)", name.strip())
    readings = [(name, own_unit(name))]
    if bracket and (unit := read_unit(bracket[2])):
        readings.append((bracket[1] + bracket[3], unit))
    # A unit may also be the last word, as in rate_bp. A plain word there makes another column: strike_ccy.
    last = re.fullmatch(r"(.+?)[ _/,-]+(?:in[ _])?(\w\w+)", name.strip())
    if last and (unit := read_unit(last[2])) and unit != PLAIN:
        readings.append((last[1], unit))
    for words, unit in readings:
        if meaning := _meaning(normalise(words), unit):
            return meaning
    return None


def _meaning(key: str, unit: Unit) -> Meaning | None:
    key = re.sub(r"(asset|underlying|leg)(?=\d)", "", key)
    stem, digits = re.sub(r"\d", "", key), re.sub(r"\D", "", key)
    family = next((family for family, pattern in _OTHER_NAMES.items() if re.fullmatch(pattern, stem)), None)
    if family == "expiry" and unit.measure == "time":
        family = "maturity"
    if family == "maturity" and unit == PLAIN:
        unit = DAYS if stem.startswith(("days", "dte")) else MONTHS if stem.startswith("months") else PLAIN
    if family is None or digits not in ("", *FAMILIES.get(family, ())) or not suits(unit, family):
        return None
    return Meaning(family, digits, unit, stem in _VAGUE)


def looks_like_term(name: str) -> bool:
    words = " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)).lower()
    return bool(_TERMS.search(normalise(name)) or _TERMS.search(words))


def near_miss(key: str, present: Collection[str]) -> str | None:
    """The known column that `key` was probably meant to be."""
    stem, digits = re.sub(r"\d", "", key), re.sub(r"\D", "", key)
    for known, name in KNOWN.items():
        target = family_of(known)
        # With the real column there, a word that only resembles it ("date", "strike_ccy") is another column.
        loose = name not in present and digits in ("", known[len(target) :])
        if not digits and target in FAMILIES:
            loose = loose and f"{target}{FAMILIES[target][0]}" not in present
        typo = abs(len(stem) - len(target)) <= 2 and (
            SequenceMatcher(None, stem, target).ratio() >= 0.8 or sorted(stem) == sorted(target)
        )
        longer = (
            stem.startswith(target) and (bool(digits) or target in ("dividend", "vol", "corr")) and stem != "volume"
        )
        if loose and (typo or longer or re.fullmatch(_SYNONYMS.get(target, "(?!)"), stem)):
            return name
    for known, name in KNOWN.items():
        if len(known) > 5 and len(key) <= len(known) + 1 and SequenceMatcher(None, key, known).ratio() > 0.82:
            return name
    return f"{stem}{FAMILIES[stem][0]}" if stem in FAMILIES and digits else None
