"""Matches a header to the columns of the book format."""

import re
import unicodedata
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher
from itertools import combinations, combinations_with_replacement
from typing import Any

from ..errors import InputError
from . import limits

FAMILIES = dict.fromkeys(("spot", "vol", "weight", "dividend"), ("1", "2", "3")) | {"corr": ("12", "13", "23")}
NUMERIC = ["strike", "maturity", "rate", "exercise_count"] + [s + n for s, ends in FAMILIES.items() for n in ends]
KNOWN = {name.replace("_", ""): name for name in ("kind", "payoff", "exercise", "expiry", *NUMERIC)}
# Other words for the optional columns, whose silent absence would change a price.
_SYNONYMS = {
    "dividend": r"div|divs|q|yield|(div|dividend)(yield|yld|rate)",
    "exercise": r"(option|exercise|ex)?style|exercisetype",
    "payoff": r"payofftype",
}


def result_columns(assets: int, greeks: bool) -> list[str]:
    names, each = ["price", "error", "status"], range(1, assets + 1)
    if greeks:
        names += [f"delta{i}" for i in each]
        names += [f"gamma{i}{j}" for i, j in combinations_with_replacement(each, 2)]
        names += [f"vega{i}" for i in each] + [f"cega{i}{j}" for i, j in combinations(each, 2)]
        names += ["theta", "rho"]
    return names


def normalise(name: Any) -> str:
    """Drops case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def count_known(cells: Sequence[Any]) -> int:
    return len({normalise(cell) for cell in cells} & KNOWN.keys())


def looks_like_header(cells: Sequence[Any]) -> bool:
    return count_known(cells) >= 3


@dataclass(frozen=True)
class Layout:
    index: dict[str, int]  # of each known column
    percent: frozenset[str]  # columns whose header has a percent sign
    kept: dict[int, str]  # the input columns that go to the output, and their names there
    assets: int
    results: list[str]

    @property
    def header(self) -> list[str]:
        return [*self.kept.values(), *self.results]


def read_layout(header: Sequence[str], greeks: bool, keep: Collection[str]) -> Layout:
    if len(header) > limits.MAX_COLUMNS:
        raise InputError(f"the book has {len(header):,} columns, and may have {limits.MAX_COLUMNS:,}")
    keys, passed = [normalise(name) for name in header], {normalise(name) for name in keep}
    seen: dict[str, int] = {}
    for number, (key, name) in enumerate(zip(keys, header, strict=True)):
        identity = key if key in KNOWN else name.strip()
        if identity and seen.setdefault(identity, number) != number:
            raise InputError(
                f"columns {seen[identity] + 1} and {number + 1} are duplicates, "
                f"{header[seen[identity]]!r} and {name!r}: remove or rename one"
            )
    index = {KNOWN[key]: number for number, key in enumerate(keys) if key in KNOWN}
    every_result = result_columns(3, True)
    for key, name in zip(keys, header, strict=True):
        if key not in KNOWN and key not in passed and key not in every_result and (meant := _near(key, index)):
            raise InputError(
                f"column {name!r} is not part of the book format, but nearly matches {meant!r}: "
                f"rename it, or pass it through with --keep {name!r} (keep= in Python)"
            )
    missing = [name for name in ("kind", "strike", "rate", "spot1", "vol1") if name not in index]
    missing += ["maturity or expiry"] * ("maturity" not in index and "expiry" not in index)
    if missing:
        raise InputError(f"the book has no column {', '.join(missing)}; its header is {', '.join(header)[:300]}")

    assets = max(n for n in (1, 2, 3) if f"spot{n}" in index)
    results, kept = result_columns(assets, greeks), dict(enumerate(header))
    if {"price", "error", "status"} <= set(keys):
        # An earlier output: its results follow `price`, and those that are not priced again would be stale.
        first = min(keys.index(name) for name in ("price", "error", "status"))
        kept = {n: name for n, name in kept.items() if n < first or keys[n] not in every_result}
    for number in [n for n in kept if keys[n] in results]:
        while normalise(kept[number]) in keys:
            kept[number] = f"input_{kept[number]}"
        warnings.warn(f"column {header[number]!r} names a result, so it is kept as {kept[number]!r}", stacklevel=2)
    return Layout(index, frozenset(name for name, n in index.items() if "%" in header[n]), kept, assets, results)


def _near(key: str, present: Collection[str]) -> str | None:
    """The known column that `key` was probably meant to be."""
    stem, digits = re.sub(r"\d", "", key), re.sub(r"\D", "", key)
    for known, name in KNOWN.items():
        target = known.rstrip("123")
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
