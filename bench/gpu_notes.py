"""The notes, barriers, simulation and risk run that the GPU's model and its benchmark take."""

from functools import partial
from pathlib import Path

import numpy as np

import gpu_hoc as hoc

DESK = Path(__file__).parents[1] / "examples/desk"
QUARTERS = np.arange(1, 9) / 4
MONTHS = np.arange(1, 37) / 12


def _draws(count, assets, correlations):
    """A market and a level for each. They differ in their spots, correlations and levels."""
    rng = np.random.default_rng(0)
    spots, vols = rng.uniform(90, 110, (count, assets)), [0.2, 0.25, 0.3][:assets]
    market = hoc.Market(spot=spots, vol=vols, rate=0.03, correlation=rng.uniform(*correlations, count))
    return market, rng.uniform(0.55, 0.7, count)


def barriers(assets, count):
    market, levels = _draws(count, assets, (0, 0.6))
    barrier = hoc.KnockOut(lower=100 * levels[:, None], times="continuous")
    return partial(hoc.price, hoc.Option(hoc.Min(), "call", strike=100, maturity=1, barrier=barrier), market)


def notes(assets, correlations, watching, count, times=QUARTERS):
    market, levels = _draws(count, assets, correlations)
    note = hoc.Autocallable(times, initial=100, coupon=0.02, call_level=1, knock_in=levels, knock_in_times=watching)
    return partial(hoc.price, note, market)


def simulated(count):
    return partial(notes(3, (0.75, 0.9), "maturity", count), method="simulation")


def risk(count):
    """Of the small desk, whose four trades count as one."""
    assert count == 1
    today = {"valuation_date": "2027-03-01", "fixings": DESK / "closes.csv"}
    return partial(hoc.risk, DESK / "book.csv", market=DESK / "market-0301.csv", **today)


# Each makes a call from a count, and has its usual count.
BATCHES = {
    "One-asset barriers": (partial(barriers, 1), 10_000),
    "Two-asset barriers": (partial(barriers, 2), 10_000),
    "Two-asset notes": (partial(notes, 2, (0, 0.6), "maturity"), 10_000),
    "The same, watched daily": (partial(notes, 2, (0, 0.6), "daily"), 10_000),
    "Two-asset monthly notes, closely correlated": (partial(notes, 2, (0.75, 0.9), "maturity", times=MONTHS), 10_000),
    "Three-asset notes, closely correlated": (partial(notes, 3, (0.75, 0.9), "maturity"), 10_000),
}
SIMULATED, RISK = "The same by simulation", "The risk of examples/desk"
BATCHES |= {SIMULATED: (simulated, 10), RISK: (risk, 1)}
