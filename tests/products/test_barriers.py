"""Digitals, barriers and exercise windows."""

import numpy as np
import pytest
from scipy.stats import norm

import convolution
import gpu_hoc as hoc
from gpu_hoc.engine.adi import watch
from references import black

ONE = hoc.Basket([1])
MARKET = hoc.Market(spot=100, vol=0.3, rate=0.04, dividend=0.01)
TWO = hoc.Market(spot=[100, 95], vol=[0.3, 0.2], rate=0.04, dividend=[0.01, 0.03], correlation=0.5)


def down_and_out_call(spot, strike, level, vol, rate, years):
    """By the method of images, for a strike at or above the level."""

    def call(s):
        return black(s, strike * np.exp(-rate * years), vol * years**0.5, 1)

    return call(spot) - (level / spot) ** (2 * rate / vol**2 - 1) * call(level**2 / spot)


@pytest.mark.parametrize("payoff", [hoc.Basket([0.5, 0.5]), hoc.Spread(), hoc.Max(), hoc.Min()])
def test_a_digital_is_the_slope_of_a_call_in_its_strike(payoff):
    strike = 4 if isinstance(payoff, hoc.Spread) else 97
    calls = hoc.price(
        hoc.Option(payoff, "call", strike=strike + np.array([-0.02, 0.02]), maturity=1), TWO, tol=1e-10
    ).price
    found = hoc.price(hoc.Digital(payoff, ["call", "put"], strike=strike, maturity=1, cash=10), TWO)
    exact = 10 * (calls[0] - calls[1]) / 0.04
    assert (
        np.abs(found.price - [exact, 10 * np.exp(-0.04) - exact]) <= found.error
    ).all() and found.error.max() <= 1e-4


def test_a_digital_has_order_four_and_blacks_greeks():
    digital, d = hoc.Digital(ONE, "call", strike=107, maturity=1), (np.log(100 / 107) + 0.03) / 0.3 - 0.15
    errors = [abs(hoc.price(digital, MARKET, points=n + 1).price - np.exp(-0.04) * norm.cdf(d)) for n in (52, 104, 208)]
    assert 3.7 < -np.polyfit(np.log([52, 104, 208]), np.log(errors), 1)[0] < 4.3 and errors[-1] < 3e-6
    found, density = hoc.price(digital, MARKET, greeks=True), np.exp(-0.04) * norm.pdf(d)
    for name, exact in {
        "delta": density / 30,
        "gamma": -density * (d + 0.3) / 900,
        "vega": -density * (d + 0.3) / 0.3,
    }.items():
        assert abs(getattr(found, name).item() - exact) <= found.greek_errors[name].item()


@pytest.mark.parametrize("solver", ["fused", "csr"])
@pytest.mark.parametrize(
    ("spot", "strike", "vol", "rate"),
    [(100, 100, 0.3, 0.04), (90.01, 90, 0.3, 0.04), (90.2, 100, 0.02, 0.15)],
    ids=["plain", "beside", "drift"],
)
def test_a_continuous_barrier_meets_its_closed_form(spot, strike, vol, rate, solver):
    option = hoc.Option(ONE, "call", strike=strike, maturity=1, barrier=hoc.KnockOut(90))
    found = hoc.price(option, hoc.Market(spot=spot, vol=vol, rate=rate), greeks=solver == "fused", solver=solver)
    up, exact, down = (down_and_out_call(spot + step, strike, 90, vol, rate, 1) for step in (1e-4, 0, -1e-4))
    assert abs(found.price - exact) <= found.error <= 1e-5 * spot
    assert solver == "csr" or abs(found.delta[0] - (up - down) / 2e-4) <= found.greek_errors["delta"][0]


def test_a_jump_on_a_wall_keeps_order_four_at_least():
    """BENCHOP's up-and-out call, as a public copy of its scripts values it."""
    option, market = (
        hoc.Option(ONE, "call", strike=100, maturity=1, barrier=hoc.KnockOut(upper=125)),
        hoc.Market(spot=100, vol=0.15, rate=0.03),
    )
    errors = [abs(hoc.price(option, market, points=n + 1).price - 3.294086516) for n in (60, 120, 240)]
    assert -np.polyfit(np.log([60, 120, 240]), np.log(errors), 1)[0] > 3.9 and errors[-1] < 1e-7


def test_a_rebate_is_paid_at_the_knock():
    found = hoc.price(hoc.Option(ONE, "put", strike=0, maturity=1, barrier=hoc.KnockOut(80, rebate=5)), MARKET)
    mu = 0.03 / 0.09 - 0.5
    root = (mu**2 + 0.08 / 0.09) ** 0.5
    z = np.log(0.8) / 0.3 + root * 0.3
    assert (
        abs(found.price - 5 * (0.8 ** (mu + root) * norm.cdf(z) + 0.8 ** (mu - root) * norm.cdf(z - 0.6 * root)))
        <= found.error
    )


@pytest.mark.parametrize("times", ["continuous", "daily", "maturity", [0.1, 0.25]])
def test_in_and_out_make_the_plain_option(times):
    def price(barrier):
        return hoc.price(hoc.Option(hoc.Min(), "put", strike=100, maturity=0.3, barrier=barrier), TWO, tol=3e-5)

    plain, knock_in, knock_out = map(
        price, (None, *(kind([80, None], [125, 115], times) for kind in (hoc.KnockIn, hoc.KnockOut)))
    )
    assert min(knock_in.price, knock_out.price) > 0.5
    assert abs(knock_in.price + knock_out.price - plain.price) <= plain.error + knock_in.error + knock_out.error


@pytest.mark.parametrize(("spot", "cash"), [(100, 0), (81, 0), (79.5, 0), (100, 1.5), (119, 1.5)])
def test_daily_watching_as_events_and_as_a_wall(spot, cash):
    option = hoc.Option(ONE, "put", strike=125, maturity=1, barrier=hoc.KnockOut(80, 120, "daily"))
    market = hoc.Market(spot=spot, vol=0.2, rate=0.04, discrete_dividends=hoc.Dividends([0.41], cash))
    line = convolution.Line(spot, 0.2, 0.04, dividends={0.41: (0, cash)}, reach=1, cells=4000)
    exact = convolution.option(line, -1, 125, 1, watch=tuple(np.arange(1, 253) / 252), lower=80, upper=120)
    for tol in (1e-5, 5e-4):
        found = hoc.price(option, market, tol=tol)
        assert abs(found.price - exact) <= min(found.error, 6e-3)


@pytest.mark.parametrize(
    "vol",
    [hoc.Curve([0.5, 1], [0.3, 0.25]), hoc.Smile([1, 1, 1], [70, 100, 130], [0.32, 0.25, 0.22])],
    ids=["curve", "smile"],
)
def test_what_the_wall_leaves_is_in_the_error(vol, monkeypatch):
    note = hoc.Autocallable([1], initial=100, knock_in=0.75, knock_in_times="daily", final_coupon=0.2)
    wall = hoc.price(note, hoc.Market(spot=100, vol=vol))
    monkeypatch.setattr(watch, "_FEWEST_DAYS", 1000)
    assert 0 < abs(wall.price - hoc.price(note, hoc.Market(spot=100, vol=vol), tol=1e-6).price) <= wall.error - 1e-5


@pytest.mark.parametrize(
    ("kind", "times"), [(hoc.KnockIn, "continuous"), (hoc.KnockOut, "continuous"), (hoc.KnockOut, [0.25, 0.5])]
)
def test_an_american_barrier_is_the_limit_of_bermudan_ones(kind, times):
    def price(exercise):
        barrier = kind(upper=112, times=times, rebate=1)
        return hoc.price(
            hoc.Option(ONE, "put", strike=105, maturity=0.5, exercise=exercise, barrier=barrier), MARKET
        ).price

    coarse, fine = (price(hoc.Bermudan(np.arange(1, n + 1) / (2 * n))) for n in (100, 200))
    assert price("american") == pytest.approx(2 * fine - coarse, abs=1e-3) and fine > price("european") + 0.01


def test_an_american_holder_exercises_before_the_knock():
    """With no dividend a call is exercised on the barrier alone, so that is its rebate."""
    market = hoc.Market(spot=100, vol=0.3, rate=0.04)
    a, b = (
        hoc.price(
            hoc.Option(ONE, "call", strike=100, maturity=1, exercise=e, barrier=hoc.KnockOut(upper=130, rebate=r)),
            market,
        )
        for e, r in (("american", 0), ("european", 30))
    )
    assert abs(a.price - b.price) <= a.error + b.error


def test_an_exercise_window():
    found = hoc.price(hoc.Option(ONE, "put", strike=120, maturity=1, exercise=hoc.American([0, 0.5, 1])), MARKET)
    line = convolution.Line(100, 0.3, 0.04, 0.01, cells=3000)
    coarse, fine = (convolution.option(line, -1, 120, 1, tuple(np.linspace(0.5, 1, n + 1))) for n in (50, 100))
    ends = (
        hoc.price(hoc.Option(ONE, "put", strike=120, maturity=1, exercise=e), MARKET).price
        for e in ("american", "european")
    )
    np.testing.assert_allclose(found.price, [next(ends), 2 * fine - coarse, next(ends)], atol=1e-3, rtol=0)


def test_a_spot_past_its_level_has_knocked_if_today_is_watched():
    def price(kind, times, maturity=1):
        return hoc.price(
            hoc.Option(ONE, "put", strike=110, maturity=maturity, barrier=kind(100, times=times, rebate=2)),
            MARKET,
            greeks=True,
        )

    plain = hoc.price(hoc.Option(ONE, "put", strike=110, maturity=1), MARKET)
    for times in ("continuous", [0, 0.5]):
        assert price(hoc.KnockOut, times).price == 2 and price(hoc.KnockOut, times).delta[0] == 0
        assert price(hoc.KnockIn, times).price == pytest.approx(plain.price, abs=1e-3)
    assert abs(price(hoc.KnockOut, [0.5]).price - 2) > 0.5
    assert [price(kind, "maturity", 0).price for kind in (hoc.KnockOut, hoc.KnockIn)] == [2, 10]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: hoc.KnockOut(110, 90), "lower is 110.0: it must lie below upper"),
        (lambda: hoc.KnockIn([None, None]), "KnockIn has no level"),
        (lambda: hoc.KnockIn(90, times="weekly"), "barrier times is 'weekly'"),
        (lambda: hoc.KnockIn(90, times=[0.5, 0.2]), "barrier times at position .1."),
        (lambda: hoc.KnockIn(90, rebate=-1), "rebate is -1"),
        (lambda: hoc.Option(ONE, "put", strike=1, maturity=1, barrier=hoc.KnockIn(0.9, times=[2])), "barrier's times"),
        (
            lambda: hoc.Option(ONE, "put", strike=1, maturity=50, barrier=hoc.KnockIn(0.9, times="daily")),
            "10,000 dates",
        ),
        (lambda: hoc.Option(ONE, "put", strike=1, maturity=1, exercise=hoc.American(2)), "start is 2"),
        (
            lambda: hoc.price(hoc.Option(hoc.Min(), "put", strike=1, maturity=1, barrier=hoc.KnockIn([1, 1, 1])), TWO),
            "lower has 3",
        ),
        (lambda: hoc.price(hoc.Digital(ONE, "put", strike=1, maturity=1), MARKET, points=9), "needs at least"),
        (lambda: hoc.price(hoc.Digital(ONE, "put", strike=1, maturity=1), MARKET, chances=True), "digitals have none"),
    ],
)
def test_bad_terms_are_named(make, words):
    with pytest.raises(hoc.InputError, match=words):
        make()
