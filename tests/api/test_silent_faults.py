"""Input that was once ignored, Greeks that understated their errors, and refusals that misled."""

import warnings

import numpy as np
import pytest
from scipy.special import ndtr

import audits
import convolution
import exotic_greeks
import gpu_hoc as hoc
from commands import price
from differences import bumped, in_the_spots, shares
from early import by_one_asset
from references import black

ONE, CURVE = hoc.Basket([1]), hoc.Curve([0.5, 2], [0.02, 0.03])
PUT = hoc.Option(ONE, "put", strike=100, maturity=1)
PUT_ON_X = "kind,asset1,strike,maturity\nput,X,100,2\n"
X = "field,asset,other,time,strike,value\nspot,X,,,,100\nvol,X,,,,0.22\n"


def with_market(tmp_path, lines, *flags):
    (tmp_path / "market.csv").write_text(X + lines)
    return price(PUT_ON_X, "--market", tmp_path / "market.csv", *flags)


def test_knocked_in_counts_on_a_barrier_option():
    rows = [f"{kind} put,100,1,0.03,100,0.2,70,{rebate},{flag}" for kind, rebate, flag in
            (("knock-in", "", "yes"), ("knock-in", "", "no"), ("knock-out", 2, "yes"))]  # fmt: skip
    done = price("\n".join(["kind,strike,maturity,rate,spot1,vol1,lower1,rebate,knocked_in", *rows]), "--strict")
    plain = black(100, 100 * np.exp(-0.03), 0.2, -1)
    assert done.prices[0] == pytest.approx(plain, abs=1e-3) and done.prices[1] < plain - 1 and done.prices[2] == 0


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("rate,X1,,,,0.05", "row 5, column asset is 'X1'"),
        ("borrow,Y,,,,0.05", "row 5, column field is 'borrow'"),
        ("dividend,XX,,,,0.05", "row 5 gives dividend for 'XX', which has no spot and no vol there; perhaps 'X'"),
    ],
)
def test_no_line_of_a_market_file_vanishes(tmp_path, line, said):
    lines = f"rate,,,,,0.03\n{line}\n"
    assert said in with_market(tmp_path, lines).err and with_market(tmp_path, lines, "--strict").status == 2


def test_a_curve_may_start_today(tmp_path):
    exact = black(100, 100 * np.exp(-0.064), 0.22 * 2**0.5, -1)
    done = with_market(tmp_path, "rate,,,0,,0.028\nrate,,,0.5,,0.029\nrate,,,2,,0.032\n", "--strict")
    market = hoc.Market(spot=100, vol=hoc.Curve([0, 2], [0.5, 0.22]), rate=hoc.Curve([0, 2], [0.028, 0.032]))
    found = hoc.price(hoc.Option(ONE, "put", strike=100, maturity=2), market).price
    assert [*done.prices, found] == pytest.approx([float(exact)] * 2, abs=1e-4)


def test_discount_factors_as_rates_are_doubted(tmp_path):
    for rate in (hoc.Curve([0.5, 1], [0.985, 0.97]), 0.97):
        with pytest.warns(hoc.InputWarning, match="for a discount factor"):
            hoc.price(PUT, hoc.Market(spot=100, vol=0.2, rate=rate))
    assert "discount factor" in with_market(tmp_path, "rate,,,1,,0.97\nrate,,,2,,0.94\n").err
    assert "discount factor" in price("kind,strike,maturity,rate,spot1,vol1\nput,100,1,0.97,100,0.2\n").err


def test_an_issuers_call_by_date_is_doubted():
    note = hoc.Autocallable(
        [1, 2, 3, 4], initial=100, knock_in=0.6, knock_in_times="maturity", issuer_call=[False, False, True, True]
    )
    with pytest.warns(hoc.InputWarning, match="batch of 4 notes.*issuer_call_times"):
        hoc.price(note, hoc.Market(spot=100, vol=0.2))


def test_a_spot_past_a_daily_level_is_doubted():
    note = hoc.Autocallable([1], initial=100, knock_in=0.6, knock_in_times="daily")
    option = hoc.Option(ONE, "put", strike=100, maturity=1, barrier=hoc.KnockIn(60, times="daily"))
    for contract in (note, option):
        with pytest.warns(hoc.InputWarning, match="say so with knocked_in"):
            hoc.price(contract, hoc.Market(spot=55, vol=0.2))
    book = (
        "kind,rate,spot1,vol1,initial1,times,knock_in,knock_in_times,knocked_in\nautocallable,0,55,0.2,100,1,0.6,daily,"
    )
    assert price(book + "no", "--strict").status == 2 and price(book + "yes", "--strict").status == 0


@pytest.mark.parametrize(
    ("kind", "column", "cell"),
    [("digital put", "notional", "1000"), ("digital put", "coupon", "5%"), ("put", "participation", "1.5")],
)
def test_a_term_that_a_kind_does_not_read_is_doubted(kind, column, cell):
    book = f"kind,strike,maturity,rate,spot1,vol1,{column}\n{kind},100,1,0,100,0.2,{cell}\n"
    assert column in price(book, "--strict").err and price(book, "--strict", "--keep", column).status == 0


def test_each_asset_has_its_own_initial_level():
    """The first asset is far above its levels, so the note is one on the second alone."""
    terms = {"knock_in": 0.7, "coupon": 0.03, "coupon_level": 0.8, "call_level": 1.0}
    note = hoc.Autocallable([0.5, 1], initial=[1, 40], knock_in_times=[0.5, 1], **terms)
    found = hoc.price(note, hoc.Market(spot=[30, 36], vol=[0.2, 0.3], rate=0.03, correlation=0.4))
    exact = convolution.note(convolution.Line(90, 0.3, 0.03), (0.5, 1), (0.5, 1), **terms)
    assert found.price == pytest.approx(exact, abs=1e-4)


def test_each_of_three_vegas_is_its_own_assets():
    """A digital on the minimum of independent assets is the product of their own."""
    vols = np.array([0.15, 0.25, 0.4])
    market = hoc.Market(spot=[110, 100, 95], vol=vols, correlation=0)
    found = hoc.price(hoc.Digital(hoc.Min(), "call", strike=90, maturity=1), market, greeks=True, points=41)

    def exact(vols):
        return np.prod(ndtr(np.log(market.spot / 90) / vols - vols / 2))

    vegas = [(exact(vols + step) - exact(vols - step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(found.vega, vegas, atol=5e-3)


AMERICAN = exotic_greeks.UnderACurve(
    "basket", "call", 105.3, 1.39, 0.033, (105.2,), (0.15,), (0.067,), (1,), (), "american"
)
PEGGED = exotic_greeks.KnockedOut("basket", "put", 7.46, 1, 0.02, (7.46,), (0.003,), (0.024,), (1,), (), lower=(7.43,))
BESIDE = exotic_greeks.KnockedOut(
    "min", "put", 100, 1, 0.031, (60.15, 100.04), (0.432, 0.416), (0, 0.018), (1, 1), (0.653,), lower=(60, 60)
)


@pytest.mark.parametrize(
    ("terms", "exact"),
    [
        (AMERICAN, lambda: bumped(by_one_asset, AMERICAN, 1e-3, 1e-5)),
        (PEGGED, lambda: bumped(exotic_greeks.by_images, PEGGED, 1e-5, 1e-7)),
        (BESIDE, lambda: in_the_spots(exotic_greeks.in_a_wedge, BESIDE, 5e-4)),
    ],
    ids=["american", "pegged", "beside a barrier"],
)
def test_the_adi_marchs_greeks_are_within_their_errors(terms, exact):
    for name, true, stated in shares(terms, audits.priced(terms, greeks=True), exact()):
        assert true <= min(stated, 1), name


def test_two_volatilities_are_not_called_none():
    """5.705% and 8% both give this price, by the method of images."""
    option = hoc.Option(ONE, "call", strike=100, maturity=1, barrier=hoc.KnockOut(upper=[120]))
    with pytest.warns(hoc.InputWarning, match="more than one"):
        hoc.implied_vol(option, hoc.Market(spot=100, vol=0.2, rate=0.03), 3.900480)
    with pytest.warns(hoc.InputWarning, match="no volatility gives"):
        hoc.implied_vol(option, hoc.Market(spot=100, vol=0.2, rate=0.03), 15)


@pytest.mark.parametrize("fields", [{"rate": CURVE, "spot": np.empty((0, 1))}, {"quanto": [hoc.Quanto([], 0.1, 0.2)]}])
def test_an_empty_batch_has_no_prices(fields):
    note = hoc.Autocallable([1], initial=100, knock_in=0.6, knock_in_times="maturity")
    for contract in (PUT, note):
        assert hoc.price(contract, hoc.Market(**{"spot": 100, "vol": 0.2} | fields), greeks=True).delta.shape == (0, 1)


@pytest.mark.parametrize("spot", [0, 1e-6])
def test_an_american_put_on_nothing_is_exercised_at_the_best_time(spot):
    put = hoc.Option(ONE, "put", strike=100, maturity=1, exercise="american")
    rates = hoc.Curve([0.5, 2], [[0.02, 0.03], [-0.02, 0.03]])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = hoc.price(put, hoc.Market(spot=spot, vol=0.2, rate=rates))
    assert found.price == pytest.approx([100 - spot, 100 * np.exp(0.01) - spot], abs=2e-9)


def test_a_grid_past_the_limits_says_what_would_help(monkeypatch):
    from gpu_hoc.engine.adi import marching

    monkeypatch.setattr(marching, "MOST_MEMORY", 0)
    with pytest.raises(hoc.ConvergenceError, match="it would help to raise tol"):
        hoc.price(
            hoc.Option(ONE, "put", strike=100, maturity=1, exercise=hoc.American(0.5)), hoc.Market(spot=100, vol=0.2)
        )
