"""Which rows of a batch may be planned together: those that differ in spots, correlations, levels and amounts alone."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace
from operator import attrgetter

import numpy as np

from ...products.terms import OptionTerms
from ...support.checks import Array
from ..batch import NOTE, Batch, split_by

_OF_A_NOTE = attrgetter(
    "times", "payment_times", "knock_in_times", "memory", "knocked_in", "issuer_call", "issuer_call_times"
)


def families(batch: Batch) -> list[Array]:
    if len(batch) == 1:
        return [np.zeros(1, dtype=int)]
    # A smile is fitted at its spot.
    markets = replace(batch, spot=batch.spot * batch.under_smiles[:, None]).market_keys
    keys = np.column_stack([batch.sign, batch.maturity, markets, _kinds_of_terms(batch)])
    differing = keys[:, (keys != keys[0]).any(axis=0)]
    return split_by(*differing.T) if differing.size else [np.arange(len(batch))]


def _kinds_of_terms(batch: Batch) -> Array:
    if batch.terms is None:
        return np.zeros(len(batch))
    numbers: dict[Hashable, int] = defaultdict(lambda: len(numbers))
    kinds = map(_OF_A_NOTE if batch.product == NOTE else _of_an_option, batch.terms)
    return np.fromiter(map(numbers.__getitem__, kinds), int, len(batch))


def _of_an_option(terms: OptionTerms) -> Hashable:
    barrier = terms.barrier
    return terms.start, barrier and (barrier.knocks_in, barrier.times, barrier.knocked)
