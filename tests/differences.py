"""Greeks by differences of any pricer, and how far a result lies from them."""

import functools

import numpy as np

from references import in_units_of_the_first


def bumped(value, terms, step, nudge):
    """Every Greek from differences of `value`. `step` is relative to the spots; `nudge` is for the rest."""
    n, spot, base = len(terms.spot), np.array(terms.spot), value(terms)
    axes = np.eye(n)

    value = functools.cache(value) if isinstance(terms.exercise, str) else value

    def at(move):
        return value(terms.but(spot=tuple(spot * (1 + step * move))))

    def slope(name, direction, size=nudge):
        moved = [np.add(getattr(terms, name), k * size * direction) for k in (1, 2)]
        one, two = (value(terms.but(**{name: tuple(m) if m.ndim else float(m)})) for m in moved)
        return (4 * one - two - 3 * base) / (2 * size)

    curve = [[(at((a + b) / 2) - at((a - b) / 2) - at((b - a) / 2) + at(-(a + b) / 2)) for b in axes] for a in axes]
    cega = np.zeros((n, n))
    cega[np.triu_indices(n, 1)] = [
        slope("correlation", pair, -nudge * np.sign(rho or 1))
        for pair, rho in zip(np.eye(len(terms.correlation)), terms.correlation, strict=True)
    ]
    return {
        "delta": np.array([at(a / 2) - at(-a / 2) for a in axes]) / (step * spot),
        "gamma": np.array(curve) / (step**2 * np.outer(spot, spot)),
        "vega": np.array([slope("vol", a) for a in axes]),
        "cega": cega + cega.T,
        "rho": slope("rate", 1),
        "theta": -slope("maturity", 1),
    }


def through_two_assets(terms, **settings):
    """Vega, cega and rho of a three-asset exchange option, by the chain rule from its two-asset form."""
    smaller = in_units_of_the_first(terms)
    result = smaller.price(greeks=True, **settings)

    def first_order(moved):
        moved = in_units_of_the_first(moved)
        return result.vega @ moved.vol + result.cega[0, 1] * moved.correlation[0]

    greeks = bumped(first_order, terms, 1e-2, 1e-5)
    return {name: greeks[name] for name in ("vega", "cega", "rho")}


def misses(terms, result, expected):
    """Each Greek's largest gap, over an allowance of 0.1% of its value plus 1e-4 of the scale, per unit of spot."""
    per = {"delta": np.array(terms.spot), "gamma": np.outer(terms.spot, terms.spot)}
    allowed = {name: 1e-3 * abs(value) + 1e-4 * terms.scale / per.get(name, 1) for name, value in expected.items()}
    return {name: np.max(abs(getattr(result, name) - value) / allowed[name]) for name, value in expected.items()}
