"""The columns of the output: which of the book's are kept, under which names, and the results."""

from collections.abc import Sequence
from dataclasses import dataclass

from ...engine.result import CHANCES, result_columns
from ..notes import Notes
from .names import normalise

LIFECYCLE = ["state", "next_date", "paid_today"]
_ALWAYS = result_columns(1, greeks=False)
_CHANCES = [normalise(name) for name in CHANCES]


@dataclass(frozen=True)
class Layout:
    kept: dict[int, str]  # the input columns that go to the output, and their names there
    results: list[str]

    @property
    def header(self) -> list[str]:
        return [*self.kept.values(), *self.results]


def possible_results(header: Sequence[str]) -> dict[str, int]:
    """Where an earlier output would have its price, error and status; empty unless all three are named."""
    found = {key: number for number, key in enumerate(map(normalise, header)) if key in _ALWAYS}
    return found if len(found) == len(_ALWAYS) else {}


def _greek_errors(assets: int) -> list[str]:
    return [normalise(name) for name in result_columns(assets, True, True) if name.endswith("_error")]


def lay_out(
    header: Sequence[str],
    assets: int,
    greeks: bool,
    greek_errors: bool,
    further: list[str],
    is_output: bool,
    notes: Notes,
) -> Layout:
    """`is_output` says that the book's price, error and status columns hold results of ours."""
    keys, results = [normalise(name) for name in header], result_columns(assets, greeks, greek_errors) + further
    earlier, kept = possible_results(header), dict(enumerate(header))
    greek_keys = list(map(normalise, result_columns(max(assets, 3), True)))
    # Beside a price, an error and a status, a Greek's name could be taken for a result of this run.
    first = min(earlier.values(), default=len(header))
    beside = {keys[number]: number for number in range(first, len(header)) if keys[number] in greek_keys}
    if is_output:
        ours = set(earlier.values())
        if set(own := list(map(normalise, result_columns(assets, True)))) <= set(beside):
            ours |= {keys.index(key, first) for key in own[len(_ALWAYS) :]}
            if set(errors := _greek_errors(assets)) <= set(keys[first:]):
                ours |= {keys.index(key, first) for key in errors}
        if (names := [key.rstrip("0123456789") for key in keys])[first:].count(_CHANCES[-1]):
            ours |= {number for number in range(first, len(keys)) if names[number] in _CHANCES}
        if set(lifecycle := list(map(normalise, LIFECYCLE))) <= set(keys[first:]):
            ours |= {keys.index(key, first) for key in lifecycle}
        kept = {number: name for number, name in kept.items() if number not in ours}
    misleading = [number for number in kept if number >= first and keys[number] in beside]
    return Layout(beside_results(header, kept, results, notes, misleading), results)


def beside_results(
    header: Sequence[str], kept: dict[int, str], results: list[str], notes: Notes, misleading: Sequence[int] = ()
) -> dict[int, str]:
    """The kept columns, with a new name for each that has a result's, or that is `misleading`."""
    kept, taken = dict(kept), set(map(normalise, results))
    for number in kept:
        if normalise(header[number]) in taken or number in misleading:
            while kept[number] == header[number] or kept[number] in header:
                kept[number] = f"input_{kept[number]}"
            notes.tell(f"column {header[number]!r} names a result, so it is kept as {kept[number]!r}")
    return kept
