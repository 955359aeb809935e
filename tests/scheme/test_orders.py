"""Orders of convergence, fitted on fixed grids. The error is capped as well as its slope."""

import numpy as np
import pytest

import gpu_hoc as hoc
from grids import ONE, THREE, TWO
from references import american, bermudan, bermudan_put, european

PAYOFFS = {
    "basket": TWO,
    "spread": TWO.but(weights=(1, -1), strike=0.5, dividend=(0.01, 0.08)),
    "max": TWO.but(payoff="max", kind="call"),
    "min": TWO.but(payoff="min"),
    "max-ridge": TWO.but(payoff="max"),
    "min-ridge": TWO.but(payoff="min", kind="call"),
}
QUARTERLY = hoc.Bermudan([0.25, 0.5, 0.75, 1])


def order(sizes, errors):
    return -np.polyfit(np.log(sizes), np.log(np.abs(errors)), 1)[0]


def errors_by_level(terms, exact, levels, **settings):
    """With h = 1 / level and dt = h² / 3."""
    return [(terms.price(steps=3 * k * k, **settings).price - exact) / terms.scale for k in levels]


@pytest.mark.parametrize("axes", ["principal", "assets"])
@pytest.mark.parametrize("solver", ["csr", "fused"])
def test_fourth_order_in_space(axes, solver):
    """The time error is the same on every grid, so it cancels in the differences."""
    prices = [TWO.price(points=n + 1, steps=60, axes=axes, solver=solver).price for n in (32, 64, 128)]
    assert order([1, 2], np.diff(prices)) == pytest.approx(4, abs=0.2)
    assert abs(prices[-1] - european(TWO)) < 2e-6 * TWO.scale


@pytest.mark.parametrize("axes", ["principal", "assets"])
@pytest.mark.parametrize("solver", ["csr", "fused"])
def test_second_order_in_time(axes, solver):
    prices = [TWO.price(points=41, steps=n, axes=axes, solver=solver).price for n in (20, 40, 80)]
    assert order([1, 2], np.diff(prices)) == pytest.approx(2, abs=0.05)
    assert abs(prices[-1] - prices[-2]) < 2e-6 * TWO.scale


@pytest.mark.parametrize(
    "terms",
    [*PAYOFFS.values(), ONE, THREE, THREE.but(payoff="max", kind="call"), THREE.but(payoff="min")],
    ids=[*PAYOFFS, "one", "three-basket", "three-max", "three-min"],
)
def test_european_payoffs_are_fourth_order(terms):
    levels = (3, 4, 6, 8) if len(terms.spot) < 3 else (2, 3, 4)
    errors = errors_by_level(terms, european(terms), levels)
    assert order(levels, errors) == pytest.approx(4, abs=0.25)
    assert abs(errors[-1]) < (1e-6 if len(terms.spot) < 3 else 2e-5)


@pytest.mark.parametrize("name", PAYOFFS)
def test_bermudan_orders(name):
    terms, levels = PAYOFFS[name].but(exercise=QUARTERLY), (4, 6, 8, 12, 16)
    errors = errors_by_level(terms, bermudan(terms, 4, 801), levels)
    print(f"order {order(levels, errors):.2f}")
    # On a ridge the exercised band is narrower than a coarse cell, and convergence is irregular.
    least, most = (2, 5e-6) if "ridge" in name else (3, 1e-6)
    assert order(levels, errors) > least
    assert abs(errors[-1]) < most


@pytest.mark.parametrize("name", PAYOFFS)
def test_american_orders(name):
    terms, levels = PAYOFFS[name].but(exercise="american"), (6, 8, 12, 16, 24)
    errors = errors_by_level(terms, terms.price(tol=2e-6).price, levels)
    print(f"order {order(levels, errors):.2f}")
    assert order(levels, errors) > (1.7 if "ridge" in name else 2.3)
    assert abs(errors[-1]) < 2e-5


def test_one_asset_early_exercise_orders():
    market, levels = (ONE.spot[0], ONE.strike, ONE.vol[0], ONE.rate, ONE.dividend[0]), (8, 12, 16, 24, 32)
    errors = errors_by_level(ONE.but(exercise="american"), american("put", *market, 1), levels)
    assert order(levels, errors) == pytest.approx(2.6, abs=0.3)
    errors = errors_by_level(ONE.but(exercise=QUARTERLY), bermudan_put(*market, QUARTERLY.times), levels)
    assert order(levels, errors) == pytest.approx(4, abs=0.3)
