"""The audits of the promise and of the Greeks. The benchmark runs them whole, and the tests a seeded slice."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np

import early
import exotic
import exotic_greeks
import gpu_hoc as hoc
import issued
import random_rules
from differences import allowances, bumped, shares
from extremes import PAYOFFS, alone, draw, europeans
from gpu_hoc.engine.flat.levels import GridSequence
from references import Terms, random_terms


class Family(NamedTuple):
    name: str
    count: int  # in the whole audit
    audit: Callable  # takes a generator and a count; returns rows of (true error, stated error) over what is allowed


def priced(terms, **settings):
    """Whether or not it converges."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return terms.price(threads=1, **settings)
        except hoc.ConvergenceError as error:
            return error.result


def _european_prices(assets, rng, count):
    rows, payoffs = [], PAYOFFS if assets > 1 else PAYOFFS[:1]
    for payoff in payoffs:
        many = draw(rng, -(-count // len(payoffs)), payoff, assets)
        result, allowed = priced(many), many.allowed(1e-6 if assets < 3 else 1e-5)
        gap = np.abs(result.price - europeans(many, 1e-11 if assets < 3 else 1e-9))
        rows.append(np.c_[gap / allowed, result.error / allowed])
    return np.vstack(rows)


def _drawn(make, rng, count):
    """Contracts with their references. QuantLib gives up on about one in a thousand, which is drawn again."""
    while count:
        terms, reference = make(rng)
        try:
            yield terms, reference(terms)
        except RuntimeError:
            continue
        count -= 1


def _early_prices(make, rng, count):
    rows = []
    for terms, exact in _drawn(make, rng, count):
        result, allowed = priced(terms), terms.allowed(1e-5 if len(terms.spot) < 3 else 1e-4)
        rows.append((abs(result.price - exact) / allowed, result.error / allowed))
    return np.array(rows)


def _adi_prices(make, rng, count):
    rows = []
    for contract, market, exact, allowed in (make(rng) for _ in range(count)):
        try:
            result = hoc.price(contract, market, threads=1)
        except hoc.ConvergenceError as error:
            result = error.result
        rows.append((abs(result.price - exact) / allowed, result.error / allowed))
    return np.array(rows)


PRICES = (
    Family("European, one asset", 98_000, partial(_european_prices, 1)),
    Family("European, two assets", 900_000, partial(_european_prices, 2)),
    Family("European, three assets", 2_000, partial(_european_prices, 3)),
    Family("American, one asset", 2_400, partial(_early_prices, early.one_asset)),
    Family("American exchange", 1_000, partial(_early_prices, early.exchange)),
    Family("American, four payoffs", 100, partial(_early_prices, early.two_asset_american)),
    Family("American on a ridge", 50, partial(_early_prices, early.ridge)),
    Family("American on three ridges", 60, partial(_early_prices, early.three_ridges)),
    Family("American exchange, three assets", 30, partial(_early_prices, early.three_asset_exchange)),
    Family("Bermudan, one asset", 700, partial(_early_prices, partial(early.one_asset, dated=True))),
    Family("Bermudan exchange", 420, partial(_early_prices, partial(early.exchange, dated=True))),
    Family("Bermudan, four payoffs", 300, partial(_early_prices, early.two_asset_bermudan)),
    Family("Barriers on dates, one asset", 1_800, partial(_adi_prices, exotic.barrier_on_dates)),
    Family("Continuous double barriers, one asset", 3_000, partial(_adi_prices, exotic.double_barrier)),
    Family("Notes, one asset", 2_400, partial(_adi_prices, exotic.note)),
    Family("Digitals, two assets", 1_200, partial(_adi_prices, exotic.digital)),
    Family("Kinks along the ADI grid's diagonal, two assets", 1_200, partial(_adi_prices, exotic.diagonal_kink)),
)

NOTES = (
    Family("Notes, two assets; beside finer grids", 1900, partial(issued.beside_finer_grids, issued.draw, 2)),
    Family("Notes, three assets; beside finer grids", 550, partial(issued.beside_finer_grids, issued.draw, 3)),
    Family("Notes, two smiles; the same", 300, partial(issued.beside_finer_grids, issued.draw_under_smiles, 2)),
    Family("Notes, three smiles; the same", 100, partial(issued.beside_finer_grids, issued.draw_under_smiles, 3)),
    Family(
        "Notes, two with dividends; the same", 200, partial(issued.beside_finer_grids, issued.draw_with_dividends, 2)
    ),
    Family("Notes without a choice, two assets; beside simulation", 120, partial(issued.beside_simulation, 2)),
    Family("Notes without a choice, three assets; beside simulation", 30, partial(issued.beside_simulation, 3)),
    Family("A level on the worst of three, at any correlations; beside quadrature", 100, issued.level_on_the_worst),
    Family("Random rules, flat or under smiles; beside simulation", 300, random_rules.beside_simulation),
)


def _one_european(terms):
    return europeans(alone(terms), 1e-14 if len(terms.spot) < 3 else 1e-10)[0]


def european(rng, assets=2, extreme=0.3):
    return draw(rng, 1, rng.choice(PAYOFFS if assets > 1 else PAYOFFS[:1]), assets, extreme)[0], _one_european


def singular_three(rng):
    """Of rank two or one, or nearly so."""
    terms, reference = european(rng, assets=3, extreme=0.15)
    rows = rng.normal(size=(3, 3)) * [1, rng.choice([1, 1, 1, 0.01, 0]), rng.choice([0, 0, 0.003])]
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return terms.but(correlation=tuple(np.clip(rows @ rows.T, -1, 1)[np.triu_indices(3, 1)])), reference


def ordinary_put(rng):
    strike, years, rate, vol = rng.uniform([90, 0.25, 0.02, 0.15], [125, 4, 0.08, 0.4])
    return Terms(
        "basket", "put", strike, years, rate, (100.0,), (vol,), (0.0,), (1,), (), "american"
    ), early.by_one_asset


def near_singular_exchange(rng):
    terms, reference = early.exchange(rng, extreme=0)
    return terms.but(correlation=(rng.choice([-1, 1]) * (1 - rng.choice([0, 1e-4, 1e-3, 1e-2])),)), reference


def one_factor(rng):
    terms = random_terms(rng, rng.choice(PAYOFFS))
    kind = {"max": "call", "min": "put"}.get(terms.payoff, terms.kind)
    return terms.but(kind=kind, correlation=(rng.choice([-1, 1]),), exercise="american"), early.on_a_line


def with_differences(make, step=4e-3, nudge=1e-5, rng=None, without=None):
    """Differences at two steps. Where they disagree the reference is of no use, and the contract is drawn again."""
    terms, value = make(rng)

    def greeks(terms):
        size = step * min(max(terms.vol) * terms.maturity**0.5, 1)
        coarse, fine = (bumped(value, terms, size * k, nudge * k) for k in (2, 1))
        fine.pop(without, None)
        if not all((abs(coarse[name] - fine[name]) <= 0.2 * a).all() for name, a in allowances(terms, fine).items()):
            raise RuntimeError("the reference is not sure")
        return {name: (4 * fine[name] - coarse[name]) / 3 for name in fine}

    return terms, greeks


def beside_finer_grids(rng):
    """No independent pricer is accurate enough for these Greeks, so this tests the estimate and not the scheme."""

    def greeks(terms):
        with mock.patch.object(GridSequence, "first_level", lambda self, problem, *rest: self.level_of([12])):
            result = priced(terms, greeks=True)
        return {name: getattr(result, name) for name in result.greek_errors}

    terms = random_terms(rng, rng.choice(PAYOFFS))
    return terms.but(kind={"max": "call", "min": "put"}.get(terms.payoff, terms.kind), exercise="american"), greeks


def _greeks(make, rng, count):
    found = (shares(terms, priced(terms, greeks=True), expected) for terms, expected in _drawn(make, rng, count))
    return np.array([pair for rows in found for _, *pair in rows])


def _family(name, count, make, **steps):
    return Family(name, count, partial(_greeks, lambda rng: with_differences(make, **steps, rng=rng)))


GREEKS = (
    _family("European, one or two assets", 2000, lambda rng: european(rng, rng.choice([1, 2, 2, 2]))),
    _family("European, three assets", 20, partial(european, assets=3, extreme=0.15), step=2e-2, nudge=3e-4),
    # One correlation of a singular matrix cannot be bumped alone.
    _family("European, three assets, singular or nearly", 79, singular_three, step=1e-2, without="cega"),
    _family("American put, one asset, ordinary", 200, ordinary_put),
    _family("American, one asset", 200, partial(early.one_asset, extreme=0.3)),
    _family("American exchange", 150, partial(early.exchange, extreme=0.15)),
    _family("American exchange, correlations from ±0.99 to ±1", 40, near_singular_exchange),
    _family(
        "American, four payoffs, on a tree at a correlation of ±1",
        20,
        one_factor,
        step=3e-2,
        nudge=1e-3,
        without="cega",
    ),
    Family("American, four payoffs; beside our own finer grids", 100, partial(_greeks, beside_finer_grids)),
    _family("American on a ridge", 15, early.ridge),
    _family("Bermudan exchange", 30, partial(early.exchange, dated=True, extreme=0.15), step=3e-2, nudge=3e-4),
    _family("ADI: American under a curve, one asset", 400, exotic_greeks.american_under_a_curve),
    _family("ADI: American exchange under a curve", 40, exotic_greeks.exchange_under_a_curve),
    Family(
        "ADI: continuous barrier, one asset, volatility from 0.2%", 400, partial(_greeks, exotic_greeks.one_barrier)
    ),
    Family("ADI: beside a barrier, two assets; delta and gamma", 40, partial(_greeks, exotic_greeks.two_barriers)),
    Family("ADI: barrier under a smile; all but theta", 120, partial(_greeks, exotic_greeks.under_a_smile)),
    Family("ADI: notes, one asset; delta, vega and rho", 120, partial(_greeks, exotic_greeks.note)),
    Family("Lattice: notes, two assets", 150, partial(issued.greeks_beside_finer_grids, issued.draw, 2)),
    Family("Lattice: notes, two smiles", 50, partial(issued.greeks_beside_finer_grids, issued.draw_under_smiles, 2)),
    Family("Lattice: notes, three assets", 30, partial(issued.greeks_beside_finer_grids, issued.draw, 3)),
)
