"""Units, as a header or a row of units gives them, and tenors such as 6M."""

import re
import unicodedata
from typing import NamedTuple


class Unit(NamedTuple):
    measure: str  # "plain", "fraction", "time" or "money"
    name: str
    places: int = 0  # by which a fraction's decimal point moves to the left


PLAIN, PERCENT, BASIS_POINTS = Unit("plain", ""), Unit("fraction", "%", 2), Unit("fraction", "bp", 4)
YEARS, MONTHS, WEEKS, DAYS = (Unit("time", name) for name in ("years", "months", "weeks", "days"))

_SPELLINGS = {
    r"%|pct|perc|percent(age)?|per cent|vol (points|pts)": PERCENT,
    r"bps?|basis points?": BASIS_POINTS,
    r"y|yrs?|years?|year fraction": YEARS,
    r"m|mos?|mths?|months?": MONTHS,
    r"w|wks?|weeks?": WEEKS,
    r"d|(calendar )?days?": DAYS,
    r"|decimal|fraction|number|abs|absolute|units?|level|price|points|pts|ccy|currency|date|count|text": PLAIN,
}
# Words that leave a unit as it is: every rate here is a continuously compounded one, a year.
_QUALIFIERS = re.compile(r"\b(in|p ?a|per (annum|year)|annual(i[sz]ed)?|cont(inuous)?|cc)\b")
_CURRENCIES = "usd eur gbp gbx jpy chf cad aud nzd hkd sgd cny cnh krw twd inr sek nok dkk pln czk huf brl mxn zar try"
_SIGNS = {"$": "usd", "€": "eur", "£": "gbp", "¥": "jpy", "pence": "gbx", "cents": "cents"}
_TENOR_PART = re.compile(r" *(\d+(?:[.,]\d+)?) *([a-z]+)")


def read_unit(text: str) -> Unit | None:
    """None for text that is no known unit."""
    text = unicodedata.normalize("NFKC", text).replace("GBp", "gbx").casefold()
    words = " ".join(_QUALIFIERS.sub(" ", " ".join(re.findall(r"[%$€£¥]|[^\W_]+", text))).split())
    for pattern, unit in _SPELLINGS.items():
        if re.fullmatch(pattern, words):
            return unit
    if words in _SIGNS or words in _CURRENCIES.split():
        return Unit("money", _SIGNS.get(words, words).upper())
    return PERCENT if words.startswith("% ") else None


def family_of(column: str) -> str:
    """Its name without its assets' numbers."""
    return column.rstrip("0123456789_")


def suits(unit: Unit, column: str) -> bool:
    """Whether a column of the format can be in this unit."""
    family = family_of(column)
    measures = {
        "strike": ("money", "fraction"),
        "spot": ("money", "fraction"),
        "maturity": ("time",),
        **dict.fromkeys(("rate", "vol", "dividend", "weight", "corr"), ("fraction",)),
    }
    return unit == PLAIN or unit.measure in measures.get(family, ())


def years_in(unit: Unit, days_a_year: int) -> float:
    return {MONTHS: 1 / 12, WEEKS: 7 / days_a_year, DAYS: 1 / days_a_year}.get(unit, 1.0)


def read_tenor(text: str, days_a_year: int) -> float | None:
    """The years in 6m, 1y6m or 90 days; None for other text."""
    text, years = text.strip().casefold(), 0.0
    if not re.fullmatch(f"(?:{_TENOR_PART.pattern})+", text):
        return None
    for amount, word in _TENOR_PART.findall(text):
        unit = read_unit(word)
        # In 1,095d the mark may separate thousands.
        if unit is None or unit.measure != "time" or (unit != YEARS and re.search(r"[.,]\d{3}$", amount)):
            return None
        years += float(amount.replace(",", ".")) * years_in(unit, days_a_year)
    return years
