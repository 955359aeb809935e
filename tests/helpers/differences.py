"""Greeks by differences of any pricer, and how far a result lies from them."""

import functools

import numpy as np

from references import in_units_of_the_first


def in_the_spots(value, terms, step):
    """Delta and gamma from differences of `value`. `step` is relative to the spots."""
    spot, axes = np.array(terms.spot), np.eye(len(terms.spot))
    value = functools.cache(value)

    def at(move):
        return value(terms.but(spot=tuple(spot * (1 + step * move))))

    curve = [[(at((a + b) / 2) - at((a - b) / 2) - at((b - a) / 2) + at(-(a + b) / 2)) for b in axes] for a in axes]
    return {
        "delta": np.array([at(a / 2) - at(-a / 2) for a in axes]) / (step * spot),
        "gamma": np.array(curve) / (step**2 * np.outer(spot, spot)),
    }


def bumped(value, terms, step, nudge):
    """Every Greek. `nudge` is the step in all but the spots."""
    n, base = len(terms.spot), value(terms)
    axes = np.eye(n)

    def slope(name, direction, size=nudge):
        one, two = (value(_moved(terms, name, k * size * direction)) for k in (1, 2))
        return (4 * one - two - 3 * base) / (2 * size)

    cega = np.zeros((n, n))
    cega[np.triu_indices(n, 1)] = [
        slope("correlation", pair, -nudge * np.sign(rho or 1))
        for pair, rho in zip(np.eye(len(terms.correlation)), terms.correlation, strict=True)
    ]
    return {
        **in_the_spots(value, terms, step),
        "vega": np.array([slope("vol", a) for a in axes]),
        "cega": cega + cega.T,
        "rho": slope("rate", 1),
        "theta": -slope("maturity", 1, nudge * min(terms.maturity, 1)),
    }


def _moved(terms, name, by):
    """A longer life puts the dates further off too."""
    moved = np.add(getattr(terms, name), by)
    if name == "maturity" and not isinstance(terms.exercise, str):
        terms = terms.but(exercise=type(terms.exercise)(terms.exercise.times + by))
    return terms.but(**{name: tuple(moved) if moved.ndim else float(moved)})


def through_two_assets(terms, **settings):
    """Vega, cega and rho of a three-asset exchange option, by the chain rule from its two-asset form."""
    smaller = in_units_of_the_first(terms)
    result = smaller.price(greeks=True, **settings)

    def first_order(moved):
        moved = in_units_of_the_first(moved)
        return result.vega @ moved.vol + result.cega[0, 1] * moved.correlation[0]

    greeks = bumped(first_order, terms, 1e-2, 1e-5)
    return {name: greeks[name] for name in ("vega", "cega", "rho")}


def allowances(terms, expected):
    """0.1% of each value plus 1e-4 of the scale, per unit of spot."""
    per = {"delta": np.array(terms.spot), "gamma": np.outer(terms.spot, terms.spot)}
    leeway = getattr(terms, "leeway", 1)
    return {name: leeway * (1e-3 * abs(v) + 1e-4 * terms.scale / per.get(name, 1)) for name, v in expected.items()}


def shares(terms, result, expected):
    """For each distinct Greek: its name, and its true and its stated error over its allowance."""
    for name, allowed in allowances(terms, expected).items():
        gap, stated = abs(getattr(result, name) - expected[name]) / allowed, result.greek_errors[name] / allowed
        distinct = np.triu_indices(len(gap), name == "cega") if gap.ndim == 2 else ...
        yield from ((name, *pair) for pair in zip(np.ravel(gap[distinct]), np.ravel(stated[distinct]), strict=True))


def misses(terms, result, expected):
    """Each Greek's largest gap, over its allowance."""
    allowed = allowances(terms, expected)
    return {name: np.max(abs(getattr(result, name) - value) / allowed[name]) for name, value in expected.items()}
