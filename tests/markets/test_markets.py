"""Curves, discrete dividends and quantos."""

from dataclasses import replace

import numpy as np
import pytest
import QuantLib as ql

import convolution
import gpu_hoc as hoc
from references import black

ONE = hoc.Basket([1])
RATE = hoc.Curve([0.5, 1, 2], [0.03, 0.045, 0.04])
VOLS = [hoc.Curve([0.5, 2], [0.35, 0.25]), hoc.Curve([0.25, 1], [0.15, 0.3])]
PAID = hoc.Dividends([0.3, 0.8], cash=[2, 3], proportional=[0, 0.01])
GREEKS = ("delta", "gamma", "vega", "cega", "theta", "rho")


def test_an_exchange_option_sees_the_overlap_of_its_curves():
    quanto = [None, hoc.Quanto(0.01, 0.1, -0.4)]
    paid = [hoc.Dividends([1, 1.6], proportional=0.02), None]
    market = hoc.Market(
        spot=[100, 95],
        vol=VOLS,
        rate=RATE,
        dividend=[hoc.Curve([1, 3], [0.01, 0.02]), 0.03],
        correlation=0.6,
        quanto=quanto,
        discrete_dividends=paid,
    )
    t = (np.arange(6000) + 0.5) / 4000
    first = np.where(t < 0.5, 0.35, ((0.25**2 * 2 - 0.35**2 / 2) / 1.5) ** 0.5)
    second = np.where(t < 0.25, 0.15, ((0.09 - 0.15**2 / 4) / 0.75) ** 0.5)
    deviation, interest = np.sqrt(1.5 * np.mean(first**2 + second**2 - 1.2 * first * second)), 0.045 + 0.035 / 2
    held = 100 * 0.98 * np.exp(-0.01 - 0.025 / 2), 95 * np.exp(1.5 * (0.01 - 0.03 + 0.04 * second.mean()) - interest)
    found = hoc.price(hoc.Option(hoc.Spread(), "call", strike=0, maturity=1.5), market)
    assert abs(found.price - black(*held, deviation, 1)) <= found.error <= 1e-6 * 195


@pytest.mark.parametrize("exercise", ["european", "american", hoc.Bermudan([0.3, 0.6])])
@pytest.mark.parametrize(("payoff", "kind"), [(hoc.Basket([0.5, 0.5]), "put"), (hoc.Max(), "call"), (hoc.Max(), "put")])
def test_a_flat_curve_gives_the_constants_price(payoff, kind, exercise):
    option = hoc.Option(payoff, kind, strike=100, maturity=0.7, exercise=exercise)
    flat = hoc.Market(spot=[100, 96], vol=[0.2, 0.3], rate=0.05, dividend=0.04, correlation=0.3)
    curves = {"vol": [hoc.Curve([0.2, 0.5], [v, v]) for v in (0.2, 0.3)], "rate": hoc.Curve([0.4, 3], [0.05, 0.05])}
    a, b = (hoc.price(option, market, tol=3e-5) for market in (flat, replace(flat, **curves)))
    assert abs(a.price - b.price) <= a.error + b.error


def test_an_american_exchange_option_follows_the_ratios_own_curve():
    """The ratio of the two assets is one asset, whose variance depends on the shapes of both curves."""
    times = [0.4, 1.0]
    vols = [
        hoc.Curve(times, [0.4, (0.4 * 0.16 + 0.6 * 0.01) ** 0.5]),
        hoc.Curve(times, [0.1, (0.004 + 0.6 * 0.09) ** 0.5]),
    ]
    market = hoc.Market(spot=100, vol=vols, rate=RATE, dividend=[0.08, 0.01], correlation=0.7)
    found = hoc.price(hoc.Option(hoc.Spread(), "call", strike=0, maturity=1, exercise="american"), market)
    ql.Settings.instance().evaluationDate = today = ql.Date(1, 1, 2027)
    early, late = 0.16 + 0.01 - 1.4 * 0.04, 0.01 + 0.09 - 1.4 * 0.03
    ratio = ql.BlackVarianceCurve(
        today, [today + 146, today + 365], [early**0.5, (0.4 * early + 0.6 * late) ** 0.5], ql.Actual365Fixed()
    )
    rates = (ql.YieldTermStructureHandle(ql.FlatForward(today, r, ql.Actual365Fixed())) for r in (0.08, 0.01))
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(100)), *rates, ql.BlackVolTermStructureHandle(ratio)
    )
    option, values = (
        ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.AmericanExercise(today, today + 365)),
        [],
    )
    for steps in (1000, 2000):
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, steps, 1000))
        values.append(option.NPV())
    assert found.price == pytest.approx(2 * values[1] - values[0], abs=2e-3)


@pytest.mark.parametrize("solver", ["fused", "csr"])
@pytest.mark.parametrize(("sign", "exercise"), [(1, ()), (-1, (0.25, 0.5, 0.75))])
def test_dividends_are_events(sign, exercise, solver):
    line = convolution.Line(100, 0.3, 0.04, dividends={0.3: (0, 2), 0.8: (0.01, 3)})
    option = hoc.Option(
        ONE,
        "call" if sign > 0 else "put",
        strike=98,
        maturity=1,
        exercise=hoc.Bermudan(exercise) if exercise else "european",
    )
    found = hoc.price(option, hoc.Market(spot=100, vol=0.3, rate=0.04, discrete_dividends=[PAID]), solver=solver)
    assert abs(found.price - convolution.option(line, sign, 98, 1, exercise)) <= found.error <= 1e-3


def test_an_american_call_is_exercised_just_before_a_drop():
    """BENCHOP's second problem, as a public copy of its scripts values it."""
    option = hoc.Option(ONE, "call", strike=100, maturity=0.5, exercise="american")
    market = hoc.Market(
        spot=[[90], [100], [110]], vol=0.15, rate=0.03, discrete_dividends=hoc.Dividends([0.4], proportional=0.03)
    )
    np.testing.assert_allclose(
        hoc.price(option, market).price, [0.837358764, 4.48403433, 11.877216587], atol=9e-4, rtol=0
    )


def test_put_call_parity_with_dividends():
    market = hoc.Market(spot=[100, 80], vol=VOLS, rate=0.04, correlation=0.5, discrete_dividends=[PAID, None])
    found = hoc.price(hoc.Option(hoc.Basket([0.6, 0.5]), ["call", "put"], strike=95, maturity=1), market)
    forward = 0.6 * (0.99 * (100 - 2 * np.exp(-0.012)) - 3 * np.exp(-0.032)) + 40 - 95 * np.exp(-0.04)
    assert abs(found.price[0] - found.price[1] - forward) <= found.error.sum()


def test_a_dividend_stops_the_spot_at_zero():
    market = hoc.Market(spot=100, vol=0.4, discrete_dividends=hoc.Dividends([0.5], 90))
    found = hoc.price(hoc.Option(ONE, "call", strike=0, maturity=1), market)
    assert abs(found.price - black(100, 90, 0.4 * 0.5**0.5, 1)) <= found.error


def test_rows_before_the_first_cash_dividend_keep_the_tighter_promise():
    found = hoc.price(
        hoc.Option(ONE, "put", strike=100, maturity=[0.2, 1]), hoc.Market(spot=100, vol=0.3, discrete_dividends=PAID)
    )
    assert abs(found.price[0] - black(100, 100, 0.3 * 0.2**0.5, -1)) <= found.error[0] <= 1e-4 < found.error[1]


def moved(name, k, step, paid, spot=(100.0, 90.0)):
    """A market with one input moved. Time passes with the forward rates and variances held."""
    own, passed = step * (np.arange(2) == k), step * (name == "theta")

    def curve(of, shift, power):
        totals = (of.values + shift) ** power * of.times - (of.values[0] + shift) ** power * passed
        return hoc.Curve(of.times - passed, (totals / (of.times - passed)) ** (1 / power))

    return hoc.Market(
        spot=spot + own * (name in ("delta", "gamma")),
        vol=[curve(each, own[n] * (name == "vega"), 2) for n, each in enumerate(VOLS)],
        rate=curve(RATE, step * (name == "rho"), 1),
        correlation=0.4 + step * (name == "cega"),
        quanto=[None, hoc.Quanto(0.02, 0.15, 0.5)],
        discrete_dividends=[hoc.Dividends(paid.times - passed, paid.cash, paid.proportional), None],
    )


@pytest.mark.parametrize(
    "paid", [hoc.Dividends([0.3], proportional=0.03), hoc.Dividends([0.3], 15)], ids=["totals", "events"]
)
def test_greeks_are_slopes_in_the_quotes(paid):
    def price(name="", k=0, step=0.0, **how):
        option = hoc.Option(hoc.Basket([0.5, 0.6]), "put", strike=100, maturity=1.2 - step * (name == "theta"))
        return hoc.price(option, moved(name, k, step, paid), **how)

    found = price(greeks=True)
    for name in GREEKS:
        for k in range(2 if name in ("delta", "vega") else 1):
            step = 1.0 if name in ("delta", "gamma") else 0.004
            up, middle, down = (price(name, k, each, tol=2e-7).price for each in (step, 0, -step))
            slope = (up - 2 * middle + down) / step**2 if name == "gamma" else (up - down) / (2 * step)
            place = {"delta": k, "vega": k, "gamma": (0, 0), "cega": (0, 1)}.get(name, ())
            assert getattr(found, name)[place] == pytest.approx(
                slope, rel=1e-3, abs=1e-2 / 100 ** {"delta": 1, "gamma": 2}.get(name, 0)
            ), name


def test_quotes_broadcast():
    option, values = (
        hoc.Option(hoc.Min(), "put", strike=100, maturity=1),
        np.array([[0.2, 0.25], [0.3, 0.28], [0.4, 0.35]]),
    )

    def price(vols, fx, cash):
        quotes = {"quanto": [hoc.Quanto(0.01, 0.1, fx), None], "discrete_dividends": [None, hoc.Dividends([0.5], cash)]}
        return hoc.price(
            option, hoc.Market(spot=100, vol=[hoc.Curve([0.5, 1], vols), 0.3], correlation=0.2, **quotes)
        ).price

    table = price(values, [[-0.5], [0.5]], [[0], [1], [2]])
    assert table.shape == (2, 3) and table[1, 2] == pytest.approx(price(values[2], 0.5, 2), abs=1e-9)
    assert table[0, 0] == pytest.approx(price(values[0], -0.5, 0), abs=1e-9)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: hoc.Curve([1, 0.5], [0.1, 0.2]), "Curve times at position .1. is 0.5"),
        (lambda: hoc.Curve([1, 2], [0.1, 0.2, 0.3]), "Curve values has 3 values"),
        (
            lambda: hoc.Market(spot=1, vol=hoc.Curve([1, 2], [0.4, 0.2])),
            "forward variance is negative from time 1 to 2",
        ),
        (lambda: hoc.Dividends([0.5], proportional=2), "proportional is 2.0: it must be a fraction"),
        (lambda: hoc.Quanto(0.01, 0.1, 30), "fx_correlation is 30"),
        (lambda: hoc.Market(spot=1, vol=0.2, dividend=PAID), "dividend holds a Dividends"),
        (lambda: hoc.Market(spot=1, vol=0.2, discrete_dividends=[2.0]), "discrete_dividends holds a float"),
        (lambda: hoc.Smile([1, 1], [90, 90], [0.2, 0.3]), "quotes 0 and 1 are duplicates"),
        (lambda: hoc.Smile([1, 1], [90], [0.2, 0.3]), "three equal lists"),
    ],
)
def test_bad_quotes_are_named(make, words):
    with pytest.raises(hoc.InputError, match=words):
        make()


def test_a_curve_in_percent_gets_a_warning():
    with pytest.warns(hoc.InputWarning, match="rate is 3.5"):
        hoc.price(
            hoc.Option(ONE, "put", strike=1, maturity=1),
            hoc.Market(spot=1, vol=0.2, rate=hoc.Curve([1, 2], [0.5, 3.5])),
        )


def test_principal_axes_refuse_by_name():
    option = hoc.Option(hoc.Min(), "put", strike=100, maturity=1)
    with pytest.raises(hoc.InputError, match="principal axes cannot price cash dividends"):
        hoc.price(option, hoc.Market(spot=100, vol=VOLS, correlation=0, discrete_dividends=PAID), axes="principal")
