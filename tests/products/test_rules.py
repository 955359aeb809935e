"""What rules mean, by both methods, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import gpu_hoc as hoc
from gpu_hoc import Rule

RATE, VOL = 0.04, 0.3
ONE = hoc.Market(spot=[100], vol=[VOL], rate=RATE)
TWO = hoc.Market(spot=[100, 50], vol=[VOL, 0.2], rate=RATE, correlation=0.6)
both_methods = pytest.mark.parametrize("method", ["grid", "simulation"])


def discount(t):
    return np.exp(-RATE * np.asarray(t))


def chance_above(level, t):
    return norm.cdf((-np.log(level) + (RATE - VOL**2 / 2) * t) / (VOL * np.sqrt(t)))


def assert_worth(product, expected, method, market=ONE):
    found = hoc.price(product, market, method=method)
    assert (np.abs(found.price - expected) <= found.error + 1e-12).all()
    assert np.all(found.route == ("lattice" if method == "grid" else method))


@both_methods
def test_terms_by_date_and_late_payment(method):
    times, levels, coupons = np.array([0.5, 1, 1.5]), np.array([0.9, 1, 1.2]), np.array([0.1, 0.2, 0.3])
    rules = [Rule("pay", on="times", when="worst >= level", amount="coupon", paid="later")]
    terms = {"times": times, "later": times + 0.25, "level": hoc.ByDate(levels), "coupon": hoc.ByDate(coupons)}
    expected = (coupons * discount(times + 0.25) * chance_above(levels, times)).sum()
    assert_worth(hoc.Product(rules, initial=100, notional=1000, **terms), 1000 * expected, method)


@both_methods
def test_rules_apply_in_order_and_end_at_a_redemption(method):
    rules = [
        Rule("set owed", on=[1, 2, 3], amount="2 * owed + 1"),
        Rule("pay", on=[1, 2, 3], amount="owed"),
        Rule("redeem", on=2, amount=10),
        Rule("pay", on=[2, 3], amount=1000),
    ]
    assert_worth(hoc.Product(rules, initial=100, owed=3), discount([1, 2]) @ [7, 25], method)


@both_methods
def test_an_array_is_a_batch(method):
    levels = np.array([[0.8], [1.1]])
    product = hoc.Product(
        [Rule("pay", on=1, when="performance1 > level", amount="cash")], initial=100, level=levels, cash=[1, 2, 3]
    )
    assert_worth(product, discount(1) * chance_above(levels, 1) * [1, 2, 3], method)


@both_methods
def test_a_continuous_touch(method):
    rules = [Rule("set hit", on="continuous", when="worst <= 0.8", amount=1), Rule("pay", on=1, amount="not hit")]
    drift, gap = RATE - VOL**2 / 2, np.log(0.8)
    survives = norm.cdf((drift - gap) / VOL) - np.exp(2 * drift * gap / VOL**2) * norm.cdf((drift + gap) / VOL)
    assert_worth(hoc.Product(rules, initial=100), discount(1) * survives, method)


@both_methods
def test_the_best_less_the_worst(method):
    deviation = np.sqrt(VOL**2 + 0.2**2 - 2 * 0.6 * VOL * 0.2)
    product = hoc.Product([Rule("pay", on=1, amount="best - worst")], initial=[100, 50])
    assert_worth(product, 2 * (2 * norm.cdf(deviation / 2) - 1), method, TWO)


@pytest.mark.parametrize(("side", "pick"), [("holder", max), ("issuer", min)])
@pytest.mark.parametrize("amount", [0.9, 1.1])
def test_a_choice_goes_to_the_side_that_has_it(side, pick, amount):
    rules = [Rule(f"{side} may redeem", on=1, amount=amount), Rule("redeem", on=2, amount=1)]
    assert_worth(hoc.Product(rules, initial=100), pick(amount * discount(1), discount(2)), "grid")


def test_what_no_grid_can_price_is_simulated_or_refused_by_name():
    rules = [Rule("set low", on=[0.5, 1], amount="min(low, worst)"), Rule("pay", on=1, amount="low")]
    lookback = hoc.Product(rules, initial=100, low=1)
    with pytest.warns(hoc.InputWarning, match="priced by simulation, as .* a state that follows the spots"):
        assert hoc.price(lookback, ONE).route == "simulation"
    with pytest.raises(hoc.InputError, match="cannot price a state that follows the spots"):
        hoc.price(lookback, ONE, method="grid")
    with_a_call = hoc.Product([Rule("issuer may redeem", on=0.5, amount=1), *rules], initial=100, low=1)
    with pytest.raises(hoc.InputError, match="simulation cannot price an issuer's or a holder's choice"):
        hoc.price(with_a_call, ONE)


def test_the_issuer_calls_only_on_its_own_dates():
    note = hoc.Autocallable([1, 2, 3], initial=100, coupon=0.2, knock_in=0, knock_in_times="maturity", issuer_call=True)
    later = replace(note, issuer_call_times=[2])
    assert hoc.price(note, ONE).price == pytest.approx(1.2 * discount(1), abs=1e-4)
    for contract in (later, later.as_product()):
        assert hoc.price(contract, ONE).price == pytest.approx(discount([1, 2]) @ [0.2, 1.2], abs=1e-4)
    with pytest.raises(hoc.InputError, match="issuer_call_times"):
        replace(note, issuer_call_times=[1.5])


def test_solve_finds_any_numeric_term():
    product = hoc.Product([Rule("pay", on=1, when="worst > level", amount="cash")], initial=100, level=1, cash=1)
    found = hoc.solve(product, ONE, "level", price=discount(1) * chance_above(np.array([0.85, 1.2]), 1))
    assert (np.abs(found.value - [0.85, 1.2]) <= found.error).all() and (found.error < 1e-3).all()
    call = hoc.Option(hoc.Basket([1]), "call", strike=100, maturity=1)
    assert hoc.solve(call, ONE, "strike", hoc.price(replace(call, strike=120), ONE).price).value == pytest.approx(
        120, 1e-5
    )
    with pytest.warns(hoc.InputWarning):
        assert np.isnan(hoc.solve(product, ONE, "level", price=2).value)
    with pytest.raises(hoc.InputError, match="levle"):
        hoc.solve(product, ONE, "levle", price=0.5)


@both_methods
@pytest.mark.parametrize("first", [0, 0.5])
def test_a_product_whose_last_rule_never_applies(method, first):
    rules = [Rule("pay", on=first, amount=1), Rule("pay", on=1, when="level > 1", amount=1)]
    assert_worth(hoc.Product(rules, initial=100, level=0), discount(first), method)
