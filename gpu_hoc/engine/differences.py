"""Sums of one contract's values in near markets, such as a desk's measures, on the route that prices it."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from ..markets.smile import Smile
from ..support.checks import Array
from .adi import rows as adi
from .ageing import add_what_is_due
from .batch import Batch
from .lattice import rows as lattice
from .result import Columns
from .routes import ADI, LATTICE, SIMULATIONS, Route, default_tol, greek_leeway
from .settings import Settings
from .solve import Engine
from .variants import Figures, Found, Variant

# The share by which a spot moves for a gamma. A grid's volatility alone feels it. On the lattice it must outweigh
# single precision, and in simulation the noise.
_SPOT_STEPS = {ADI: 0.003, LATTICE: 0.01}
_USUAL_SPOT_STEP = 0.01
# On a grid, a slope is taken over this share of its usual step, and from one side.
TINY = 1e-3


def shares_grids(route: Route) -> bool:
    return route in _SPOT_STEPS


def takes_differences(route: Route) -> bool:
    return shares_grids(route) or route in SIMULATIONS


def spot_step(route: Route) -> float:
    return _SPOT_STEPS.get(route, _USUAL_SPOT_STEP)


def differences(
    variants: Sequence[Batch],
    tiny: Sequence[bool],
    weights: Array,
    route: Route,
    settings: Settings,
    engine: Engine,
    leaves_to: Route | None = None,
) -> tuple[Array, Array]:
    """The first variant's price, and then the sums with each row of weights; and their errors. All are in money.

    `tiny` says of each variant whether only its first order counts. A sum that the route cannot take is NaN, and so are
    all if the price misses its tolerance.
    """
    base, face = variants[0], 1.0 if variants[0].face is None else variants[0].face.item()
    values, errors = np.full((2, 1 + len(weights)), np.nan)
    if not (face and base.spot.all() and takes_differences(route)):
        return values, errors
    taken = {n: own for n in range(1, len(variants)) if (own := _variant(variants[n], base, tiny[n], route))}
    (rows,) = np.nonzero(~np.delete(weights, [0, *taken], axis=1).any(axis=1))
    figures = Figures(list(taken.values()), np.column_stack([weights.sum(axis=1), weights[:, list(taken)]])).only(rows)
    tol = settings.tol or default_tol(base, route)
    found: Found | None
    if route in SIMULATIONS:
        from .simulation.rows import simulate_figures  # SciPy's statistics take longer to load than most prices take

        found = simulate_figures(base, figures, settings, tol, engine)
    elif route is LATTICE:
        found = lattice.march_figures(base, figures, tol, engine, greek_leeway(base, route))
    else:
        found = adi.march_figures(base, figures, settings, tol, engine, leaves_to)
    if found and abs(face) * found.error <= base.allowed(tol).item():
        due, places = np.array(list(map(_due, variants))), np.append(0, 1 + rows)
        values[places] = face * np.append(found.price, found.figures) + np.append(due[0], weights[rows] @ due)
        errors[places] = abs(face) * np.append(found.error, found.errors)
    return values, errors


def sticky_greeks(one: Batch, route: Route, settings: Settings, engine: Engine) -> Columns:
    """One contract's delta and gamma, as its smiles follow its spots."""
    n, step = one.assets, spot_step(route)
    unit, pairs = np.eye(n), list(combinations_with_replacement(range(n), 2))
    places: dict[tuple[float, ...], int] = {(0.0,) * n: 0}
    slope = {TINY: 1 / TINY, 0: -1 / TINY} if shares_grids(route) else {1: 0.5, -1: -0.5}
    stencils = [[(size * unit[k], weight / step) for size, weight in slope.items()] for k in range(n)]
    for i, j in pairs:
        # The bend along two spots together, less that along each.
        bends = [(unit[i], 1.0)] if i == j else [(unit[i] + unit[j], 0.5), (unit[i], -0.5), (unit[j], -0.5)]
        stencils.append(
            [(size * way, share * w / step**2) for way, share in bends for size, w in ((1, 1), (0, -2), (-1, 1))]
        )
    cells = [
        (row, places.setdefault(tuple(way + 0.0), len(places)), w) for row, own in enumerate(stencils) for way, w in own
    ]
    weights = np.zeros((len(stencils), len(places)))
    for row, place, weight in cells:
        weights[row, place] += weight
    variants = [_with_spots_moved(one, step * np.array(way), settings.sticky) for way in places]
    found = differences(variants, [max(map(abs, way)) <= TINY for way in places], weights, route, settings, engine)
    spots, (first, second), columns = one.spot[0], np.transpose(pairs), Columns()
    for ending, figures in zip(("", "_error"), found, strict=True):
        gamma = np.empty((n, n))
        gamma[first, second] = gamma[second, first] = figures[1 + n :]
        columns |= {f"delta{ending}": figures[1 : 1 + n] / spots, f"gamma{ending}": gamma / np.outer(spots, spots)}
    return columns


def _with_spots_moved(one: Batch, rises: Array, sticky: str) -> Batch:
    assert one.quoted
    table, codes = list(one.quoted.table), one.quoted.vol.copy()
    for k in np.flatnonzero(rises):
        if isinstance(smile := table[codes[0, k]], Smile):
            table.append(smile.with_spot_moved(one.spot[0, k].item(), rises[k], sticky))
            codes[0, k] = len(table) - 1
    return replace(one, spot=one.spot * (1 + rises), quoted=replace(one.quoted, table=table, vol=codes))


def _variant(one: Batch, base: Batch, is_tiny: bool, route: Route) -> Variant | None:
    if _is_alike(one, base, route):
        return Variant.of(one, base, is_tiny)
    is_over = one.past is not None and one.past[0].is_over
    return Variant.of_another(one) if route is LATTICE and not (is_tiny or is_over) else None


def _is_alike(one: Batch, base: Batch, route: Route) -> bool:
    """Whether it is the same contract, which a move of a spot past a level may change."""

    def contract(each: Batch) -> tuple[object, ...]:
        terms = None if each.terms is None else each.terms[0]
        is_over = each.past is not None and each.past[0].is_over
        return (
            terms,
            is_over,
            each.past is not None and each.past[0].age,
            each.events,
            each.maturity.item(),
            each.strike.item(),
            each.weight.tolist(),
        )

    def kept(each: Batch) -> list[object]:
        return [
            drop.keep
            for own in each.market(0).assets
            if own.discrete_dividends
            for drop in own.discrete_dividends.drops
        ]

    # The ADI march's frames take in the proportional dividends.
    return contract(one) == contract(base) and (route is not ADI or kept(one) == kept(base))


def _due(one: Batch) -> float:
    columns = {"price": np.zeros(1)}
    if one.past is not None:
        add_what_is_due(one, columns)
    return float(columns["price"][0])
