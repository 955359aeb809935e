"""Which Greeks a user should be told about: those that do not exist, and those past their allowance."""

from collections.abc import Mapping

import numpy as np

from .batch import Batch
from .checks import Array, first_position
from .engine.greeks.identities import allowances
from .errors import GreeksWarning, warn
from .result import GREEKS, flat_columns, result_columns

_PAST = "the estimated error is past the allowance"
_KINK = "NaN where the price has a kink, so that no derivative exists or none can be resolved"


def past_allowance(batch: Batch, columns: Mapping[str, Array]) -> dict[str, Array]:
    """For each Greek in `columns`, where its estimated error is past its allowance."""
    allowed = allowances(batch.spot, batch.scale, {name: columns[name] for name in GREEKS if name in columns})
    # With a scale of zero there is nothing for an allowance to be a share of.
    return {name: ((columns[f"{name}_error"] > limit).T & (batch.scale > 0)).T for name, limit in allowed.items()}


def doubts_by_row(batch: Batch, columns: Mapping[str, Array]) -> dict[int, str]:
    """For a book: what to say of each contract that has such a Greek, by the names of its columns."""
    names, doubts = result_columns(batch.assets, greeks=True), dict[int, list[str]]()
    for reason, masks in _doubts(batch, columns).items():
        flat = flat_columns(masks, names, batch.assets)
        for row in np.any(list(flat.values()), axis=0).nonzero()[0].tolist():
            doubts.setdefault(row, []).append(f"{', '.join(name for name in flat if flat[name][row])}: {reason}")
    return {row: "; ".join(texts) for row, texts in doubts.items()}


def _doubts(batch: Batch, columns: Mapping[str, Array]) -> dict[str, dict[str, Array]]:
    undefined = {name: np.isnan(columns[name]) for name in GREEKS if name in columns}
    return {_KINK: undefined, _PAST: past_allowance(batch, columns)}


def warn_of_greeks(batch: Batch, columns: Mapping[str, Array], shape: tuple[int, ...]) -> None:
    """`columns` has one row a contract, and `shape` is the one that the user sees."""
    for reason, masks in _doubts(batch, columns).items():
        if names := [name for name, mask in masks.items() if np.count_nonzero(mask)]:
            position = first_position(masks[names[0]].reshape((*shape, *masks[names[0]].shape[1:])))
            where = f"; first in {names[0]} at position {list(position)}" * bool(position)
            warn(f"{', '.join(names)}: {reason}{where}", GreeksWarning)
