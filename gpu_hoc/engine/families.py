"""Which rows of a batch may be planned together: those that differ in spots, correlations, levels and amounts alone."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from ..products.own_rules import barrier_values, note_script
from ..products.script import ProductTerms, Script, script_of
from ..products.terms import OptionTerms
from ..support.checks import Array
from ..support.lanes import agreed, lanes_in, lanes_of
from .batch import NOTE, PRODUCT, Batch, split_by

_OF_A_NOTE = attrgetter(
    "times", "payment_times", "knock_in_times", "memory", "knocked_in", "issuer_call", "issuer_call_times"
)


def families(batch: Batch, further_keys: Callable[[Batch], Array] | None = None) -> list[Array]:
    """`further_keys` gives some numbers for each row, which a family must share too."""
    if len(batch) == 1:
        return [np.zeros(1, dtype=int)]
    # A smile is fitted at its spot.
    markets = replace(batch, spot=batch.spot * batch.under_smiles[:, None]).market_keys
    further = [further_keys(batch)] if further_keys else []
    keys = np.column_stack([batch.sign, batch.maturity, markets, _kinds_of_terms(batch), *further])
    differing = keys[:, (keys != keys[0]).any(axis=0)]
    return split_by(*differing.T) if differing.size else [np.arange(len(batch))]


def in_chunks(some: Iterable[Array], usual: int, most: int) -> Iterator[list[Array]]:
    """Small families are gathered into chunks of the usual number of rows. A large one is cut only past the most."""
    gathered, rows = list[Array](), 0
    for family in some:
        if len(family) > usual:
            yield from ([part] for part in np.array_split(family, math.ceil(len(family) / max(most, usual))))
            continue
        gathered.append(family)
        if (rows := rows + len(family)) >= usual:
            yield gathered
            gathered, rows = [], 0
    if gathered:
        yield gathered


def script_in_lanes(family: Batch) -> Script:
    """The rules of all of its rows. Raises DisagreementError."""
    own: Any = OptionTerms() if family.terms is None else lanes_in(family.terms.tolist())
    if family.product == NOTE:
        return note_script(own)
    if family.product == PRODUCT:
        return own.remainder or script_of(own._replace(weights=tuple(map(float, own.weights))))
    agreed(family.weight)
    values = {"strike": lanes_of(family.strike)} | (barrier_values(own.barrier) if own.barrier else {})
    return script_of(family.as_rules(0).with_values(values))


def _kinds_of_terms(batch: Batch) -> Array:
    if batch.terms is None:
        return np.zeros(len(batch))
    numbers: dict[Hashable, int] = defaultdict(lambda: len(numbers))
    kind_of: Any = {NOTE: _OF_A_NOTE, PRODUCT: _of_a_product}.get(batch.product, _of_an_option)
    return np.fromiter(map(numbers.__getitem__, map(kind_of, batch.terms)), int, len(batch))


def _of_an_option(terms: OptionTerms) -> Hashable:
    barrier = terms.barrier
    return terms.start, barrier and (barrier.knocks_in, barrier.times, barrier.knocked)


def _of_a_product(terms: ProductTerms) -> Hashable:
    schedules = {name for rule in terms.rules for name in rule.schedule_terms}
    outline = ((name, value if name in schedules else np.shape(value)) for name, value in terms.values)
    return terms.rules, terms.remainder, *outline
