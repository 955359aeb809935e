"""Which Greeks a user should be told about: those that do not exist, and those past their allowance."""

from collections.abc import Mapping
from itertools import repeat
from typing import Any

import numpy as np

from ..engine.batch import Batch
from ..engine.greeks import allowances
from ..engine.result import GREEKS, flat_columns, result_columns
from ..engine.routes import ROUTES, greek_leeway
from ..scheme.declarations import GREEK_ABSOLUTE, GREEK_RELATIVE
from ..support.checks import Array, first_position
from ..support.errors import GreeksWarning, warn

_PAST = "the estimated error is past the allowance"
_KINK = "NaN where the price has a kink, so that no derivative exists or none can be resolved"


def past_allowance(batch: Batch, columns: Mapping[str, Array]) -> dict[str, Array]:
    """For each Greek in `columns`, where its estimated error is past its allowance."""
    greeks = {name: columns[name] for name in GREEKS if name in columns}
    leeway = np.array([greek_leeway(batch, route) for route in ROUTES])[columns["route"]]
    allowed = allowances(batch.spot, batch.scale, greeks, leeway)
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


def plainly_sound(spot: list[float], scale: Any, columns: Mapping[str, Array]) -> bool:
    """A quick test, for one contract, on which NumPy's calls cost more than the price. A NaN has a NaN error."""
    slack = GREEK_ABSOLUTE * float(scale)
    units = {"delta": spot, "gamma": [a * b for a in spot for b in spot]}
    for name in GREEKS:
        entries = (columns[key].ravel().tolist() for key in (name, f"{name}_error"))
        for value, error, unit in zip(*entries, units.get(name) or repeat(1), strict=False):
            if not (error - GREEK_RELATIVE * abs(value)) * unit <= slack:
                return False
    return True


def _doubts(batch: Batch, columns: Mapping[str, Array]) -> dict[str, dict[str, Array]]:
    undefined = {name: np.isnan(columns[name]) for name in GREEKS if name in columns}
    return {_KINK: undefined, _PAST: past_allowance(batch, columns)}


def warn_of_greeks(batch: Batch, columns: Mapping[str, Array], shape: tuple[int, ...]) -> None:
    """`columns` has one row a contract, and `shape` is the one that the user sees."""
    if len(batch) == 1 and "rho" in columns and plainly_sound(batch.spot[0].tolist(), batch.scale.item(), columns):
        return
    for reason, masks in _doubts(batch, columns).items():
        if names := [name for name, mask in masks.items() if np.count_nonzero(mask)]:
            position = first_position(masks[names[0]].reshape((*shape, *masks[names[0]].shape[1:])))
            where = f"; first in {names[0]} at position {list(position)}" * bool(position)
            warn(f"{', '.join(names)}: {reason}{where}", GreeksWarning)
