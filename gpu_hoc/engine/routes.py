"""The ways to price a contract, what each declares that it can price, and the one choice among them.

A route lists what it takes, not what it refuses. So a new payoff or event is refused by name until a route
claims it.
"""

from typing import NamedTuple

from ..scheme.events import ExerciseDate
from ..scheme.payoff import MAX, MIN, RAMP, SUM
from ..support.errors import InputError
from .batch import Batch

AMERICAN, THREE_ASSETS, FIXED_GRID = "American exercise", "three assets", "a fixed grid"
UNSTABLE_AXES = "axes is 'assets', but with three assets the scheme is unstable in them: use 'principal' or 'auto'"


class Route(NamedTuple):
    name: str
    takes: frozenset[str]


_PAYOFFS = frozenset(part.name for part in (SUM, MAX, MIN, RAMP))
_MARCHES = _PAYOFFS | {AMERICAN, ExerciseDate.name, FIXED_GRID}
# The price may depend on the spots at maturity alone. It leaves its few hard contracts to the next route.
COMPILED_EUROPEAN = Route("the compiled European path", _PAYOFFS | {THREE_ASSETS})
PRINCIPAL_AXES = Route("the march in principal axes", _MARCHES | {THREE_ASSETS})
ASSET_AXES = Route("the march in asset axes", _MARCHES)
# The routes above take a European contract's curves, quantos and proportional dividends as totals to maturity.
_BEYOND_FLAT = {
    *("barriers", "digitals", "notes", "exercise windows", "smiles", "cash dividends"),
    *("early exercise under curves or discrete dividends", "early exercise of quantos"),
}
ADI = Route("the ADI march", _MARCHES | _BEYOND_FLAT | {THREE_ASSETS})


def features(batch: Batch, fixed_grid: bool) -> set[str]:
    flags = {AMERICAN: batch.american, THREE_ASSETS: batch.assets == 3, FIXED_GRID: fixed_grid}
    named = {batch.payoff.underlying.name, batch.payoff.shape.name, *(event.name for event in batch.events)}
    return named | set(batch.beyond_flat) | {name for name, present in flags.items() if present}


def choose_route(batch: Batch, axes: str, fixed_grid: bool, compiled: bool) -> Route:
    """The fastest that the settings allow and that takes all of the batch's features. Raises InputError if none."""
    # With one asset the two frames are the same.
    if batch.beyond_flat:
        allowed = [PRINCIPAL_AXES if axes == "principal" and batch.assets > 1 else ADI]
    elif axes == "assets" and batch.assets > 1:
        allowed = [ASSET_AXES]
    else:
        allowed = [COMPILED_EUROPEAN] * compiled + [PRINCIPAL_AXES]
    needed = features(batch, fixed_grid)
    for route in allowed:
        if needed <= route.takes:
            return route
    refused = sorted(needed - allowed[-1].takes)
    raise InputError(UNSTABLE_AXES if THREE_ASSETS in refused else f"{route.name} cannot price {', '.join(refused)}")
