"""Finds a book's header, and matches it to the columns of the format."""

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from ...engine.result import result_columns
from ...support.checks import MAX_ASSETS
from ...support.errors import InputError
from .. import limits
from ..cells.units import PLAIN, Unit, read_unit
from ..notes import Notes
from .kinds import ASSETS, FURTHER, Products, nearly_further
from .names import FAMILIES, KNOWN, LATER, Meaning, near_miss, normalise, other_meaning, own_unit

_REQUIRED = ("kind", "strike", "rate", "spot1", "vol1")
# A row that names fewer columns than this is not taken for a header.
_LEAST_NAMES = 3


@dataclass(frozen=True)
class Terms:
    """Where a book holds each column of the format, and in which unit."""

    index: dict[str, int]
    units: dict[str, Unit]
    # The columns that only some rows read; those of them that occur twice; and what others were perhaps meant to be.
    further: dict[str, int] = field(default_factory=dict)
    doubled: Collection[str] = ()
    near_misses: dict[str, str] = field(default_factory=dict)
    products: Products = field(default_factory=dict)

    @cached_property
    def assets(self) -> int:
        return max(
            n for n in range(1, MAX_ASSETS + 1) if n == 1 or f"spot{n}" in self.index or f"asset{n}" in self.further
        )

    @cached_property
    def room(self) -> int:
        """For three assets, or for the last that any column names."""
        names = {*self.index, *self.further, *self.near_misses.values()}
        families = ("spot", "vol", "weight", "dividend", "asset", "initial", "lower", "upper")
        return max(n for n in range(3, MAX_ASSETS + 1) if n == 3 or any(f"{family}{n}" in names for family in families))


class Fit(NamedTuple):
    """How well a row would serve as the header. The better one compares as greater."""

    complete_as_it_stands: bool  # with the format's own names alone
    complete: bool
    names: int

    @property
    def plausible(self) -> bool:
        return self.names >= _LEAST_NAMES


class Format(ABC):
    """What the readers of files need to know of a book or a market file, to find its header."""

    noun: str

    @abstractmethod
    def fit(self, cells: Sequence[Any]) -> Fit: ...

    @abstractmethod
    def lacks(self, cells: Sequence[Any]) -> list[str]: ...

    @abstractmethod
    def family(self, name: str) -> str | None:
        """What a column holds, if it is read."""

    def shortfall(self, cells: Sequence[Any]) -> str:
        """A row, and what it lacks as a header."""
        shown = ", ".join(str(cell).strip() for cell in cells if str(cell).strip())
        shown = "".join(character if character.isprintable() else " " for character in shown[:200])
        return f"'{shown}', which lacks {', '.join(self.lacks(cells))}"

    def no_header(self, rows: Iterable[tuple[str, Sequence[Any]]]) -> InputError:
        """`rows` has each candidate's place and cells."""
        place, cells = max(rows, key=lambda row: (self.fit(row[1]), sum(str(cell)[:1].isalpha() for cell in row[1])))
        return InputError(
            f"no header in the first {limits.HEADER_SEARCH_ROWS} rows: a {self.noun} needs a row that names its "
            f"columns. The nearest is {place}, {self.shortfall(cells)}"
        )


@dataclass(frozen=True)
class BookFormat(Format):
    with_market: bool = False
    products: Products = field(default_factory=dict)
    with_fixings: bool = False
    noun = "book"

    def fit(self, cells: Sequence[Any]) -> Fit:
        own, every = _named(cells)
        return Fit(not self.missing(own), not self.missing(every), len(every if self.missing(own) else own))

    def lacks(self, cells: Sequence[Any]) -> list[str]:
        return self.missing(_named(cells)[1])

    def family(self, name: str) -> str | None:
        return (
            KNOWN.get(normalise(name))
            or LATER.get(normalise(name))
            or (meaning.family if (meaning := other_meaning(name)) else None)
        )

    def missing(self, present: Collection[str]) -> list[str]:
        """A market file stands for the market's columns, and a note, a product or a stock has no strike or maturity."""
        spared = ["rate", "spot1", "vol1"] * self.with_market
        may_hold_stocks = self.with_market and "asset1" in present
        has_notes = {"times", "knock_in"} <= set(present)
        spared += ["strike", "maturity or expiry"] * (bool(self.products) or has_notes or may_hold_stocks)
        return [name for name in _missing(present) if name not in spared]


def read_terms(header: Sequence[str], keep: Collection[str], notes: Notes, form: BookFormat) -> Terms:
    """Raises one InputError for all that is wrong with the header."""
    if len(header) > limits.MAX_COLUMNS:
        raise InputError(f"the book has {len(header):,} columns, and may have {limits.MAX_COLUMNS:,}")
    keys = [normalise(name) for name in header]
    kept = {normalise(name) for name in keep}
    known = KNOWN | {key: name for key, name in LATER.items() if key not in kept}
    passed = kept | set(known) | set(result_columns(3, True))
    further = FURTHER | {
        normalise(column): column for kind in form.products.values() for column in kind.columns.values()
    }
    others = [number for number, key in enumerate(keys) if key not in passed and key not in further]
    index = {known[key]: number for number, key in enumerate(keys) if key in known}
    units = {name: own_unit(header[number]) for name, number in index.items()}
    faults = _duplicates(header, keys)

    # A header that is sound as it stands has said all: its other columns pass through, whatever their names.
    taken: dict[str, int] = {}
    if _missing(index) or any(near_miss(keys[number], index) for number in others):
        for name, rivals in _candidates(header, others, index).items():
            number, meaning = rivals[0]
            taken[name], units[name] = number, meaning.unit
            others = [other for other in others if other not in dict(rivals)]
            if len(rivals) > 1:
                listed = " and ".join(repr(header[number]) for number, _ in rivals)
                faults.append(f"columns {listed} could each be {name!r}: rename one, or pass one through with --keep")
    index |= taken

    for number in others:
        if meant := near_miss(keys[number], index):
            faults.append(
                f"column {header[number]!r} is not part of the book format, but nearly matches {meant!r}: "
                f"rename it, or pass it through with --keep {header[number]!r} (keep= in Python)"
            )
    if missing := form.missing({*index, *(FURTHER[key] for key in keys if key in FURTHER)}):
        faults.append(f"the book has no column {', '.join(missing)}; its header is {', '.join(header)[:300]}")
    if faults:
        raise InputError(";\n  ".join(faults))
    if taken:
        notes.tell("reading column " + ", ".join(_as(header[n], name, units[name]) for name, n in taken.items()))
    unread = [n for n, key in enumerate(keys) if key not in passed and n not in index.values()]
    return _with_further(Terms(index, units), {n: header[n] for n in unread}, further, form)


def _with_further(terms: Terms, unread: dict[int, str], names: dict[str, str], form: BookFormat) -> Terms:
    """With one asset, the digit may be left out of these names too."""
    further, units, doubled, strangers = dict[str, int](), dict(terms.units), set(), {}
    several = "spot2" in terms.index or any(normalise(text) == "asset2" for text in unread.values())
    for number, text in unread.items():
        bracket = re.fullmatch(r"(.*?)[(\[](.*)[)\]]\s*", text)
        words, unit = (
            (bracket[1], read_unit(bracket[2])) if bracket and read_unit(bracket[2]) else (text, own_unit(text))
        )
        name = names.get(normalise(words)) or (None if several else FURTHER.get(normalise(words) + "1"))
        if name is None:
            strangers[number] = text
        elif name not in ASSETS or form.with_market or form.with_fixings:
            if further.setdefault(name, number) != number:
                doubled.add(name)
            units[name] = unit or PLAIN
    near_misses = {}
    for number, text in strangers.items():
        if len(text) < 40 and (meant := nearly_further(normalise(text), further)):
            further[text], near_misses[text] = number, meant
    return Terms(terms.index, units, further, doubled, near_misses, form.products)


def _as(given: str, name: str, unit: Unit) -> str:
    return f"{given!r} as {name}" + f" in {unit.name}" * (unit != PLAIN)


def _missing(present: Collection[str]) -> list[str]:
    missing = [name for name in _REQUIRED if name not in present]
    return missing + ["maturity or expiry"] * ("maturity" not in present and "expiry" not in present)


def _named(cells: Sequence[Any]) -> tuple[set[str], set[str]]:
    """The columns that a row names by the format's own names, and by any."""
    texts = {cell for cell in cells[: 2 * limits.MAX_COLUMNS] if isinstance(cell, str) and not cell[:2].isdigit()}
    own = {KNOWN[key] for key in map(normalise, texts) if key in KNOWN}
    own |= {FURTHER[key] for key in map(normalise, texts) if key in ("times", "knockin", "asset1")}
    others = {m.family + (m.digits or FAMILIES.get(m.family, [""])[0]) for m in map(other_meaning, texts) if m}
    return own, own | others


def _duplicates(header: Sequence[str], keys: Sequence[str]) -> list[str]:
    seen: dict[str, int] = {}
    faults = []
    for number, (key, name) in enumerate(zip(keys, header, strict=True)):
        identity = key if key in KNOWN or key in LATER else name.strip()
        if identity and (first := seen.setdefault(identity, number)) != number:
            faults.append(
                f"columns {first + 1} and {number + 1} are duplicates, {header[first]!r} and {name!r}: "
                "remove or rename one"
            )
    return faults


def _candidates(
    header: Sequence[str], others: Sequence[int], index: Collection[str]
) -> dict[str, list[tuple[int, Meaning]]]:
    """For each column that the header lacks, the columns that may hold it under another name."""
    meanings = [(number, meaning) for number in others if (meaning := other_meaning(header[number]))]
    named = [*index, *(meaning.family + meaning.digits for _, meaning in meanings)]
    assets = max((n for n in (2, 3) if f"spot{n}" in named), default=1)
    found: dict[str, list[tuple[int, Meaning]]] = {}
    for number, meaning in meanings:
        name = meaning.family + meaning.digits
        if name in FAMILIES:
            # The digits may be left out where there is only one asset, or one pair, to choose from.
            if assets != len(FAMILIES[name][0]):
                continue
            name += FAMILIES[name][0]
        if name not in index and not (name in ("maturity", "expiry") and {"maturity", "expiry"} & set(index)):
            found.setdefault(name, []).append((number, meaning))
    return {name: [r for r in rivals if not r[1].vague] or rivals for name, rivals in found.items()}
