"""The contracts that the benchmark prices, with references that share no code with the solver."""

import functools
import itertools
import time
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Chebyshev

import gpu_hoc as hoc
from references import Terms, american_limit, european, random_terms

THREE = Terms(spot=(10.0,) * 3, vol=(0.25, 0.35, 0.3), dividend=(0.0,) * 3, weights=(0.3, 0.4, 0.3))


def timings(*calls, repeats):
    """Seconds, as (repeats, calls). The calls take turns, so that a busy spell hits them alike."""
    times = np.empty((repeats, len(calls)))
    for repeat, number in np.ndindex(times.shape):
        start = time.perf_counter()
        calls[number]()
        times[repeat, number] = time.perf_counter() - start
    return times


def best_time(*calls, repeats=5):
    return timings(*calls, repeats=repeats).min(axis=0)


def table(title, header, rows):
    print(f"\n## {title}\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def duration(seconds):
    unit, name = (1, "s") if seconds >= 0.1 else (1e-3, "ms") if seconds >= 1e-3 else (1e-6, "µs")
    return f"{seconds / unit:.3g} {name}"


@dataclass(frozen=True, eq=False)
class Workload:
    name: str
    contracts: list
    tol: float

    def call(self, **settings):
        """The whole public call, from plain arrays to the Result, on one CPU core unless told otherwise."""
        fields = ("weights", "kind", "strike", "maturity", "spot", "vol", "rate", "dividend", "matrix")
        weights, kind, strike, maturity, spot, vol, rate, dividend, matrix = (
            np.array([getattr(terms, field) for terms in self.contracts]) for field in fields
        )
        settings = {"tol": self.tol, "backend": "numpy", "threads": 1} | settings
        return lambda: hoc.price(
            hoc.Option(
                hoc.Basket(weights), kind, strike=strike, maturity=maturity, exercise=self.contracts[0].exercise
            ),
            hoc.Market(spot=spot, vol=vol, rate=rate, dividend=dividend, correlation_matrix=matrix),
            **settings,
        )

    @functools.cached_property
    def exact(self):
        first = self.contracts[0]
        if first.exercise == "european":
            return np.array([european(terms) for terms in self.contracts])
        # A reference takes seconds, and the price is smooth in the correlation.
        curve = Chebyshev.interpolate(
            lambda rhos: [american_limit(first.but(correlation=(rho,))) for rho in rhos], 11, domain=[-0.9, 0.9]
        )
        return curve(np.array([terms.correlation[0] for terms in self.contracts]))

    def errors(self, prices, rows=slice(None)):
        return np.abs(prices - self.exact[rows]) / np.array([terms.scale for terms in self.contracts])[rows]


def sweep(name, terms, count, tol, low=-0.9):
    pairs = 2 * len(terms.spot) - 3
    return Workload(name, [terms.but(correlation=(rho,) * pairs) for rho in np.linspace(low, 0.9, count)], tol)


def unrelated(count):
    rng = np.random.default_rng(0)
    contracts = [random_terms(rng, ("basket", "spread")[n % 2]) for n in range(count)]
    return Workload(f"{count:,} unrelated baskets and spreads", contracts, 1e-6)


def one_asset_puts(count=300):
    rows = np.random.default_rng(0).uniform([80, 0.1, 0, 0.1, 0], [120, 3, 0.08, 0.5, 0.04], (count, 5)).tolist()
    return [Terms("basket", "put", *row[:3], (100.0,), (row[3],), (row[4],), (1,), (), "american") for row in rows]


PUT = sweep("The paper's put, 1,000 correlations", Terms(), 1000, 1e-6)
AMERICAN = sweep("The paper's put, American, 100 correlations", Terms(exercise="american"), 100, 1e-5)
THREE_ASSETS = sweep("A three-asset basket, 100 correlations", THREE, 100, 1e-5, low=-0.4)
UNRELATED = unrelated(1000)
