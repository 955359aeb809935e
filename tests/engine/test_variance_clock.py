"""One-asset Americans under curves and dividends, whose prices take the explicit march."""

import numpy as np
import pytest
import QuantLib as ql

import gpu_hoc as hoc
from gpu_hoc.engine import runner

ONE, DAYS = hoc.Basket([1]), [60, 151, 242, 333]
PAID = hoc.Market(spot=100, vol=0.3, rate=0.04, discrete_dividends=hoc.Dividends(np.divide(DAYS, 365), 1.0))
CURVED = hoc.Market(
    spot=100,
    vol=hoc.Curve([0.3, 0.8, 2], [0.35, 0.28, 0.26]),
    rate=hoc.Curve([0.4, 1.5], [0.03, 0.06]),
    dividend=hoc.Curve([0.6, 2], [0.01, 0.03]),
    discrete_dividends=hoc.Dividends([0.2, 0.7], [2, 0.5], [0, 0.02]),
    quanto=hoc.Quanto(0.02, 0.12, -0.4),
)


def american(kind, strike, maturity=1):
    return hoc.Option(ONE, kind, strike=strike, maturity=maturity, exercise="american")


@pytest.fixture
def by_adi(monkeypatch):
    """The rows that went to the ADI march."""
    rows, price_rows = [], runner.adi.price_rows
    monkeypatch.setattr(
        runner.adi, "price_rows", lambda *given, **how: rows.extend(given[1]) or price_rows(*given, **how)
    )
    return rows


def quantlibs(kind, strike):
    today, count = ql.Date(1, 1, 2026), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(100)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, 0.04, count)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.3, count)),
    )
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if kind == "call" else ql.Option.Put, strike)
    option, values = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + 365)), []
    dividends = ql.DividendVector([today + day for day in DAYS], [1.0] * len(DAYS))
    for steps in (730, 1460):
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, dividends, steps, 2000))
        values.append(option.NPV())
    return 2 * values[1] - values[0]


def test_cash_dividends_meet_quantlib(by_adi):
    kinds, strikes = ["put", "put", "call", "call"], [80, 115, 70, 100]
    found = hoc.price(american(kinds, strikes), PAID)
    np.testing.assert_allclose(found.price, list(map(quantlibs, kinds, strikes)), rtol=0, atol=4e-4)
    assert not by_adi


def test_the_two_marches_agree_within_their_errors(by_adi):
    option = american(["call", "put"], np.array([75, 100, 130])[:, None], 1.2)
    explicit = hoc.price(option, CURVED)
    assert not by_adi
    adi = hoc.price(option, CURVED, greeks=True)
    assert len(by_adi) == 6 and (np.abs(explicit.price - adi.price) <= explicit.error + adi.error).all()


def test_levels_that_agree_by_chance_do_not_end_the_adi_march(monkeypatch):
    """This put's error stays at 1.4e-4 over three levels."""
    explicit = hoc.price(american("put", 80), PAID, tol=1e-7)
    monkeypatch.setattr(runner, "chains", lambda batch: [])
    adi = hoc.price(american("put", 80), PAID, tol=5e-7)
    assert abs(adi.price - explicit.price) <= adi.error + explicit.error < 6e-5


def test_the_solvers_agree(backend, by_adi):
    option = american(["call", "put"], 95)
    expected = hoc.price(option, CURVED, tol=1e-2, backend="numpy").price
    for solver in ("csr", "fused"):
        found = hoc.price(option, CURVED, tol=1e-2, backend=backend, solver=solver)
        np.testing.assert_allclose(found.price, expected, rtol=0, atol=1e-8)
    assert not by_adi


def test_what_it_does_not_serve_goes_to_adi_and_no_row_depends_on_another(by_adi):
    maturities = [1, 333 / 365, 334 / 365, 0.5, 0.1]
    found = hoc.price(american("call", 95, maturities), PAID)
    assert len(by_adi) == 2 and np.flatnonzero(found.route == "ADI").tolist() == [1, 2]
    np.testing.assert_allclose(found.price, [hoc.price(american("call", 95, t), PAID).price for t in maturities], 1e-12)
    hoc.price(american("put", 95), hoc.Market(spot=100, vol=0.3, discrete_dividends=hoc.Dividends([0.5], 45)))
    assert by_adi[-1] == 0 and len(by_adi) == 5
