"""Random Americans and Bermudans that a method other than the solver can price. Each draw gives (terms, pricer)."""

import numpy as np
from scipy.ndimage import correlate

import gpu_hoc as hoc
from extremes import PAYOFFS, draw
from references import american, american_limit, bermudan, bermudan_put, first_passage, in_units_of_the_first

_RATIO_CELL = 0.04


def _as_put(terms):
    """A one-asset option, or an option to exchange two, as (spot, strike, vol, rate, dividend) of a put."""
    if len(terms.spot) == 1:
        sides, vol = [(terms.spot[0], terms.dividend[0]), (terms.strike, terms.rate)], terms.vol[0]
    else:
        sides, (one, other) = list(zip(np.abs(terms.weights) * terms.spot, terms.dividend, strict=True)), terms.vol
        vol = np.sqrt(one * one + other * other - 2 * terms.correlation[0] * one * other)
    (spot, dividend), (strike, rate) = sides if terms.kind == "put" else sides[::-1]
    return spot, strike, vol, rate, dividend


def by_one_asset(terms):
    if terms.exercise == "american":
        return american("put", *_as_put(terms), terms.maturity)
    return bermudan_put(*_as_put(terms), np.union1d(terms.exercise.times, terms.maturity))


def on_a_line(terms, cells=64):
    """Two assets at a correlation of ±1 share one factor, so a trinomial tree with plain exercise serves."""
    steps, sign = 3 * cells**2, 1 if terms.kind == "call" else -1
    vol, dividend, spot = (np.array(each)[:, None] for each in (terms.vol, terms.dividend, terms.spot))
    loading = vol * terms.maturity**0.5 * np.array([[1], [np.sign(terms.correlation[0])]])
    nodes = np.arange(-6 * cells, 6 * cells + 1)

    def excess(spots, t):
        years = t * terms.maturity
        spots = spots * np.exp((terms.rate - dividend - vol**2 / 2) * years)
        level = terms.weights @ spots if terms.payoff == "basket" else getattr(spots, terms.payoff)(axis=0)
        return sign * (level - terms.strike) * np.exp(-terms.rate * years)

    # The payoff is averaged over a hat of two cells, which stands for half a step.
    shifts, spots = np.linspace(-1, 1, 401), spot * np.exp(loading * nodes / cells)
    ends = [np.maximum(excess(spots * np.exp(loading * shift / cells), 1), 0) for shift in shifts]
    value = np.average(ends, axis=0, weights=1 - np.abs(shifts))
    for step in reversed(range(steps)):
        value[1:-1] += (value[2:] - 2 * value[1:-1] + value[:-2]) / (12 if step == steps - 1 else 6)
        value = np.maximum(value, excess(spots, step / steps))
    return value[6 * cells]


def _dates(rng, terms):
    count = rng.integers(2, 20)
    fractions = np.arange(1, count + 1) / count if rng.random() < 0.5 else np.sort(rng.random(count))
    return terms.but(exercise=hoc.Bermudan(terms.maturity * fractions))


def one_asset(rng, dated=False, extreme=0.5):
    terms = draw(rng, 1, "basket", 1, extreme)[0]
    return _dates(rng, terms) if dated else terms.but(exercise="american"), by_one_asset


def exchange(rng, dated=False, extreme=0.5):
    """Half of the time the second holding is moved to within a few deviations of the first."""
    terms = draw(rng, 1, "spread", 2, extreme)[0].but(strike=0.0)
    if rng.random() < 0.5 or not extreme:
        ratio = np.exp(rng.normal() * min(_as_put(terms)[2] * terms.maturity**0.5, 1))
        terms = terms.but(weights=(terms.weights[0], -ratio * terms.weights[0] * terms.spot[0] / terms.spot[1]))
    return _dates(rng, terms) if dated else terms.but(exercise="american"), by_one_asset


def _two_assets(rng, payoff):
    """A grid in the reference must span it, so its deviations stay below one."""
    while True:
        terms = draw(rng, 1, payoff, 2, 0.2)[0]
        if max(terms.vol) * terms.maturity**0.5 < 1:
            return terms


def two_asset_bermudan(rng):
    terms, count = _two_assets(rng, rng.choice(PAYOFFS)), rng.integers(2, 10)
    dates = hoc.Bermudan(terms.maturity * np.arange(1, count + 1) / count)
    # A kink may happen to follow the lines of one grid.
    return terms.but(exercise=dates), lambda terms: np.median([bermudan(terms, count, 701, seed) for seed in range(3)])


def two_asset_american(rng):
    """The limit of Bermudans is not regular on a ridge, or close to exercise."""
    while True:
        terms = _two_assets(rng, rng.choice(PAYOFFS))
        terms = terms.but(kind={"max": "call", "min": "put"}.get(terms.payoff, terms.kind), exercise="american")
        if bermudan(terms, 8, 101) > terms.intrinsic + 0.01 * terms.scale * terms.maturity**0.5:
            return terms, american_limit


def ridge(rng):
    small, vol = rng.uniform(60, 99), tuple(rng.uniform(0.1, 0.5, 2))
    terms = draw(rng, 1, "min", 2, 0)[0].but(kind="call", strike=0.0, spot=(100.0, small), vol=vol, exercise="american")
    return terms.but(dividend=(0.0, -rng.uniform(0, 0.08))), first_passage


def three_asset_exchange(rng):
    while True:
        terms = draw(rng, 1, "spread", 3, 0)[0].but(kind="call", strike=0.0, exercise="american")
        others = -np.dot(terms.weights[1:], terms.spot[1:]) * rng.uniform(0.85, 1.15)
        terms = terms.but(weights=(others / terms.spot[0], *terms.weights[1:]))
        if bermudan(in_units_of_the_first(terms), 8, 101) > terms.intrinsic + 0.01 * terms.scale:
            return terms, lambda terms: american_limit(in_units_of_the_first(terms))


def _on_triangles(terms, cell):
    """A call on the minimum of three with no strike, by a random walk of two log ratios to the third asset.

    It steps along both axes and their diagonal, so it cannot cross a ridge without landing on it.
    """
    spot, vol, dividend = map(np.array, (terms.spot, terms.vol, terms.dividend))
    ratios = np.array([[1, 0, -1], [0, 1, -1]])
    covariance = ratios @ (terms.matrix * np.outer(vol, vol)) @ ratios.T
    drift, shared = -ratios @ dividend - covariance.diagonal() / 2, covariance[0, 1]
    steps = (
        round(1.5 * terms.maturity * (covariance.trace() - shared) / _RATIO_CELL**2 + 1)
        * round(_RATIO_CELL / cell) ** 2
    )
    dt, reach = (
        terms.maturity / steps,
        5 * np.sqrt(covariance.diagonal() * terms.maturity) + abs(drift) * terms.maturity,
    )
    half = np.ceil(reach / cell).astype(int)
    one, two = (np.exp(x + cell * np.arange(-n, n + 1)) for x, n in zip(ratios @ np.log(spot), half, strict=True))
    payoff = np.minimum(np.minimum.outer(one, two), 1)
    along, push = (covariance.diagonal() - shared) * dt / (2 * cell**2), drift * dt / (2 * cell)
    moves = {(1, 1): shared * dt / (2 * cell**2), (1, 0): along[0], (0, 1): along[1]}
    moves |= {(-i, -j): chance for (i, j), chance in moves.items()}
    stencil = np.zeros((3, 3))
    for (i, j), chance in moves.items():
        stencil[1 + i, 1 + j] = chance + (i != j) * push @ (i, j)
    stencil[1, 1], value = 1 - stencil.sum(), payoff
    for _ in range(steps):
        value = np.maximum(correlate(value, stencil * np.exp(-dividend[2] * dt), mode="nearest"), payoff)
    return spot[2] * value[tuple(half)]


def on_triangles(terms):
    """Its error is of second order. The spots' log ratios must be whole cells."""
    return (4 * _on_triangles(terms, _RATIO_CELL / 2) - _on_triangles(terms, _RATIO_CELL)) / 3


def three_ridges(rng):
    while True:
        terms = draw(rng, 1, "min", 3, 0)[0].but(kind="call", strike=0.0, exercise="american")
        cells = [*rng.choice([-6, -4, -3, -2, 2, 3, 5], 2, replace=False), 0]
        terms = terms.but(spot=tuple(100 * np.exp(_RATIO_CELL * np.array(cells))), maturity=rng.uniform(0.2, 1.2))
        terms = terms.but(dividend=tuple(rng.uniform(-0.2, 0.02, 3)), vol=tuple(rng.uniform(0.15, 0.45, 3)))
        covariance, apart = terms.matrix * np.outer(terms.vol, terms.vol), np.eye(3) - np.roll(np.eye(3), 1, axis=1)
        # The walk's chances are positive if the assets form an acute triangle.
        if ((apart @ covariance @ apart.T)[np.triu_indices(3, 1)] < -0.015).all():
            return terms, on_triangles
