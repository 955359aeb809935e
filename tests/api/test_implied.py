"""implied_vol, implied_correlation and par_coupon."""

from dataclasses import replace

import numpy as np
import pytest

import gpu_hoc as hoc
from gpu_hoc.api import implied
from references import black

ONE, MARKET = hoc.Basket([1]), hoc.Market(spot=100, vol=0.25, rate=0.03)
NOTE = hoc.Autocallable(
    [0.5, 1], initial=100, knock_in=0.7, knock_in_times="daily", coupon=0.03, call_level=1, notional=100
)


@pytest.fixture
def priced(monkeypatch):
    """The size of each batch that is priced."""
    sizes, price_batch = [], implied.price_batch
    monkeypatch.setattr(
        implied, "price_batch", lambda batch, *rest: sizes.append(len(batch)) or price_batch(batch, *rest)
    )
    return sizes


def test_blacks_volatilities_come_back_in_ten_prices(priced):
    random = np.random.default_rng(0)
    vols, years = random.uniform(0.05, 2.5, 300), random.uniform(0.05, 2, 300)
    strikes = 100 * np.exp(random.uniform(-2, 2, 300) * np.minimum(vols * years**0.5, 1))
    prices = np.vectorize(black)(100, strikes * np.exp(-0.03 * years), vols * years**0.5, -1)
    found = hoc.implied_vol(hoc.Option(ONE, "put", strike=strikes, maturity=years), MARKET, prices)
    assert (np.abs(found.value - vols) <= found.error).all() and np.median(found.error) < 1e-5 and len(priced) <= 10


def test_the_model_is_the_pricers_own():
    option = hoc.Option(ONE, "call", strike=95, maturity=1, exercise="american")
    market = replace(MARKET, discrete_dividends=hoc.Dividends([0.5], 8), vol=hoc.Curve([1, 2], [0.2, 0.3]))
    found = hoc.implied_vol(option, market, hoc.price(option, replace(market, vol=0.33)).price)
    assert abs(found.value - 0.33) <= found.error < 1e-4


@pytest.mark.parametrize(
    ("contract", "assets"),
    [
        (hoc.Option(hoc.Spread(), "call", strike=2, maturity=1), 2),
        (hoc.Option(hoc.Min(), "put", strike=100, maturity=1), 3),
        (replace(NOTE, knock_in=0.8), 2),
    ],
)
def test_correlations_come_back(contract, assets, priced):
    market, true = hoc.Market(spot=100, vol=[0.3, 0.2, 0.25][:assets], rate=0.03), np.array([0.3, 0.75])
    found = hoc.implied_correlation(contract, market, hoc.price(contract, replace(market, correlation=true)).price)
    assert (np.abs(found.value - true) <= found.error).all() and len(priced) <= 10


def test_the_second_assets_volatility():
    option, market = (
        hoc.Option(hoc.Max(), "call", strike=100, maturity=1),
        hoc.Market(spot=100, vol=[0.2, 0.6], correlation=0),
    )
    found = hoc.implied_vol(option, replace(market, vol=[0.2, 0.1]), hoc.price(option, market).price, asset=1)
    assert abs(found.value - 0.6) <= found.error < 1e-4


@pytest.mark.parametrize(
    ("option", "price", "words"),
    [
        (hoc.Option(ONE, "call", strike=90, maturity=1), 5, "no volatility gives"),
        (hoc.Option(ONE, "call", strike=90, maturity=1), 101, "no volatility gives"),
        (hoc.Option(ONE, "put", strike=150, maturity=1, exercise="american"), 50, "cannot determine"),
        (hoc.Option(ONE, "call", strike=300, maturity=0.1), 1e-9, "cannot determine"),
        (hoc.Option(ONE, "call", strike=110, maturity=1, barrier=hoc.KnockOut(upper=140)), 0.8, "more than one"),
    ],
)
def test_no_one_answer_is_nan_with_its_reason(option, price, words):
    with pytest.warns(hoc.InputWarning, match=words):
        found = hoc.implied_vol(option, MARKET, price)
    assert np.isnan(found.value) and np.isnan(found.error)


def test_a_batch_keeps_the_answers_that_it_has():
    option, market = hoc.Option(hoc.Spread(), "call", strike=0, maturity=1), hoc.Market(spot=100, vol=[0.3, 0.4])
    with pytest.warns(hoc.InputWarning, match=r"1 of 2 contracts, the first at position \[1\]: no correlation"):
        found = hoc.implied_correlation(option, market, [black(100, 100, 0.5, 1), 50])
    assert abs(found.value[0]) <= found.error[0] and np.isnan(found.value[1])


@pytest.mark.parametrize("issuer_call", [False, True])
def test_the_par_coupon_gives_the_price(issuer_call):
    note = replace(NOTE, issuer_call=issuer_call)
    for price, factor in ((98, hoc.par_coupon(note, MARKET, price=98)), (100, hoc.par_coupon(note, MARKET))):
        assert hoc.price(replace(note, coupon=0.03 * factor), MARKET).price == pytest.approx(price, abs=0.01)
    with pytest.warns(hoc.InputWarning, match="coupon"):
        assert np.isnan(hoc.par_coupon(replace(note, coupon=0), MARKET))
