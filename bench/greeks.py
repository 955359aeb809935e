"""How far the hardest Greeks lie from their references, on random contracts."""

from unittest import mock

import numpy as np

from differences import bumped, misses, through_two_assets
from gpu_hoc.declarations import GRIDS
from gpu_hoc.engine.levels import GridSequence
from references import european, exchange, random_terms, random_three_asset_exchange
from workloads import table

NAMES = ("delta", "gamma", "vega", "cega", "theta", "rho")


def _exchange(rng, narrow=False):
    terms = random_terms(rng, "spread").but(kind="call", strike=0, weights=(1, -1), exercise="american")
    if narrow:
        terms = terms.but(correlation=(rng.choice([-1, 1]) * (1 - 10 ** rng.uniform(-2.7, -1.7)),))
    return terms, bumped(exchange, terms, 5e-4, 1e-5)


def _three_asset_exchange(rng):
    terms = random_three_asset_exchange(rng)
    return terms, through_two_assets(terms, tol=1e-6)


def _against_finer_grids(rng, kinds, finest):
    payoff = rng.choice(list(kinds))
    terms = random_terms(rng, payoff).but(kind=str(rng.choice(kinds[payoff])), exercise="american")

    def first_level(sequence, problem, asset_axes, tol):
        return np.full(len(problem), sequence.resolutions.index(finest) + 1 - GRIDS)

    with mock.patch.object(GridSequence, "first_level", first_level):
        result = terms.price(greeks=True)
    return terms, {name: getattr(result, name) for name in NAMES}


def _narrow_european(rng):
    terms = random_terms(rng, rng.choice(["basket", "spread", "max", "min"]))
    if rng.random() < 0.5:
        terms = terms.but(correlation=(rng.choice([-1, 1]) * (1 - rng.choice([0, 1e-6, 1e-4, 5e-4])),))
    else:
        terms = terms.but(vol=tuple(terms.vol * rng.permutation([1, rng.choice([0, 1e-3, 1e-2])])))
    return terms, bumped(european, terms, 1e-4, 1e-7)


_SMOOTH = {"basket": ["call", "put"], "spread": ["call", "put"], "max": ["call"], "min": ["put"]}
_RIDGED = {"min": ["call"], "max": ["put"]}
FAMILIES = (
    ("Exchange", 200, _exchange),
    ("Exchange, correlations from ±0.98 to ±0.998", 100, lambda rng: _exchange(rng, narrow=True)),
    ("Exchange, three assets", 20, _three_asset_exchange),
    ("Basket, spread, call on max, put on min", 150, lambda rng: _against_finer_grids(rng, _SMOOTH, 32)),
    ("Call on min, put on max", 12, lambda rng: _against_finer_grids(rng, _RIDGED, 64)),
    ("European, singular or nearly", 300, _narrow_european),
)


def rows():
    rng = np.random.default_rng(2026)
    for name, count, draw in FAMILIES:
        shares = []
        for _ in range(count):
            terms, expected = draw(rng)
            shares.append(max(misses(terms, terms.price(greeks=True), expected).values()))
        yield name, count, f"{np.median(shares):.2f}", f"{max(shares):.1f}", np.count_nonzero(np.greater(shares, 1))


def run():
    header = ("Contracts", "Count", "Median error / allowance", "Largest", "Over the allowance")
    table("Greeks, American but for the last row: the worst of each contract", header, rows())
