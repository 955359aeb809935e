"""The fit of a local volatility, and prices under it."""

import numpy as np
import pytest

import gpu_hoc as hoc
from gpu_hoc.engine.adi import layout
from gpu_hoc.markets import smile_fit
from references import black
from smiles import shifted_price, shifted_smile

ONE, SMILE = hoc.Basket([1]), shifted_smile()


def test_a_shifted_asset_is_recovered_between_its_quotes():
    strikes = np.array([75, 97, 121])
    found = hoc.price(
        hoc.Option(ONE, "call", strike=strikes, maturity=0.8), hoc.Market(spot=100, vol=SMILE), greeks=True
    )
    up, exact, down = (shifted_price(spot, 50, 0.18, strikes, 0.8) for spot in (100.1, 100, 99.9))
    np.testing.assert_allclose(found.price, exact, atol=3e-3)
    # The local volatility is held, as the shift is.
    np.testing.assert_allclose(found.delta[:, 0], (up - down) / 0.2, atol=5e-4)
    np.testing.assert_allclose(SMILE.fit(100).local_vol(0.7, strikes), 0.18 * (1 + 50 / strikes), atol=2e-3)


def test_two_shifted_assets_are_a_lognormal_basket():
    vols, options = (
        [SMILE, shifted_smile(90, 20, 0.22)],
        (hoc.Option(hoc.Basket([1, 1]), "put", strike=k, maturity=1) for k in (185, 255)),
    )
    found = hoc.price(next(options), hoc.Market(spot=[100, 90], vol=vols, correlation=[-0.5, 0.8]))
    exact = hoc.price(next(options), hoc.Market(spot=[150, 110], vol=[0.18, 0.22], correlation=[-0.5, 0.8]))
    np.testing.assert_allclose(found.price, exact.price, atol=5e-3)


@pytest.mark.parametrize("exercise", ["european", "american"])
def test_a_flat_smile_gives_the_constants_price(exercise):
    option, flat = (
        hoc.Option(ONE, "put", strike=105, maturity=1, exercise=exercise),
        hoc.Smile([0.5, 0.5, 2], [80, 120, 100], [0.3] * 3),
    )
    a, b = (hoc.price(option, hoc.Market(spot=100, vol=vol, rate=0.05), greeks=True) for vol in (flat, 0.3))
    assert abs(a.price - b.price) <= a.error + b.error
    np.testing.assert_allclose([a.vega[0], a.rho], [b.vega[0], b.rho], rtol=3e-3)


def test_quotes_are_repriced_with_carry_and_their_greeks_are_blacks():
    market = hoc.Market(spot=100, vol=SMILE, rate=hoc.Curve([0.5, 2], [0.02, 0.04]), dividend=0.01)
    own = np.flatnonzero(SMILE.times == 0.5)[2:-2]
    found = hoc.price(hoc.Option(ONE, "put", strike=SMILE.strikes[own], maturity=0.5), market, greeks=True)

    def quoted(vol=0.0, rate=0.02):
        return np.vectorize(black)(
            100 * np.exp(-0.005), SMILE.strikes[own] * np.exp(-rate / 2), (SMILE.vols[own] + vol) * 0.5**0.5, -1
        )

    np.testing.assert_allclose(found.price, quoted(), atol=3e-3)
    np.testing.assert_allclose(found.vega[:, 0], (quoted(1e-6) - quoted()) / 1e-6, rtol=2e-3)
    np.testing.assert_allclose(found.rho, (quoted(rate=0.020001) - quoted()) / 1e-6, rtol=3e-3)


def test_quotes_are_repriced_across_cash_dividends():
    paid = hoc.Dividends([0.4, 0.9], cash=2)
    own, market = np.flatnonzero(SMILE.times == 1), hoc.Market(spot=100, vol=SMILE, discrete_dividends=paid)
    found = hoc.price(hoc.Option(ONE, "put", strike=SMILE.strikes[own], maturity=1), market)
    np.testing.assert_allclose(found.price, np.vectorize(black)(96, SMILE.strikes[own], SMILE.vols[own], -1), atol=5e-3)


def test_an_outlier_is_named_and_prices_hold_no_arbitrage():
    vols = SMILE.vols + 0.05 * (np.arange(len(SMILE.vols)) == 22)
    smile, strikes = hoc.Smile(SMILE.times, SMILE.strikes, vols), np.linspace(20, 300, 57)
    with pytest.warns(
        hoc.InputWarning, match=f"smile of asset 1: the fit leaves out 1 .* at time 1 and strike {SMILE.strikes[22]:g}"
    ):
        calls = hoc.price(
            hoc.Option(ONE, "call", strike=strikes, maturity=[[0.5], [1], [3]]), hoc.Market(spot=100, vol=smile)
        )
    assert smile.fit(100).misses[22] < -0.005
    assert np.diff(calls.price, 2).min() > -1e-4 and np.diff(calls.price, axis=0).min() > -1e-4


def test_one_fit_serves_every_contract_and_correlation(monkeypatch):
    fits, fit = [], smile_fit.SmileFit.of
    monkeypatch.setattr(smile_fit.SmileFit, "of", lambda *given: fits.append(given) or fit(*given))
    market = hoc.Market(spot=[101, 90], vol=[shifted_smile(expiries=(1,)), 0.2], correlation=[0, 0.5])
    for strike in ([[90], [100]], 95):
        hoc.price(hoc.Option(hoc.Min(), "put", strike=strike, maturity=1), market, tol=1e-3, greeks=True)
    assert len(fits) == 1


def test_the_order_in_space_is_four_under_a_smile():
    option, market = (
        hoc.Option(hoc.Basket([0.5, 0.5]), "put", strike=100, maturity=1),
        hoc.Market(spot=100, vol=SMILE, correlation=0.5),
    )
    *coarse, fine = (hoc.price(option, market, points=points, steps=400).price for points in (37, 53, 73, 161))
    errors = np.abs(np.array(coarse) - fine)
    assert 3.6 < -np.polyfit(np.log([36, 52, 72]), np.log(errors), 1)[0] < 4.6 and errors[-1] < 2e-4


@pytest.mark.parametrize("correlation", [-0.5, 0.99, 1.0])
def test_three_assets_are_stable_at_any_correlation(correlation):
    option = hoc.Option(hoc.Basket([1 / 3] * 3), "put", strike=100, maturity=1)
    market = hoc.Market(spot=100, vol=[SMILE] * 3, correlation=correlation)
    exact = hoc.price(
        hoc.Option(option.payoff, "put", strike=150, maturity=1),
        hoc.Market(spot=150, vol=[0.18] * 3, correlation=correlation),
    )
    for steps in (32, 150):
        assert hoc.price(option, market, points=53, steps=steps).price == pytest.approx(exact.price, abs=0.08)


def test_strikes_as_moneyness_are_refused():
    with pytest.raises(hoc.InputError, match="strikes in the spot's units"):
        hoc.price(
            hoc.Option(ONE, "put", strike=100, maturity=1),
            hoc.Market(spot=100, vol=hoc.Smile([1, 1], [0.9, 1.1], [0.3, 0.2])),
        )


def test_the_plot_shows_quotes_fit_and_local_volatility(tmp_path):
    quotes, _, local = SMILE.plot(tmp_path / "smile.png", spot=100).axes
    assert (tmp_path / "smile.png").stat().st_size > 10_000 and len(quotes.lines) == 8 and len(local.lines) == 4
    np.testing.assert_allclose(quotes.lines[0].get_ydata(), quotes.lines[1].get_ydata(), atol=0.05)
    assert SMILE.plot().get_suptitle() == "Spot 100"


def test_a_smile_that_stands_still_within_each_day_moves_no_price(monkeypatch):
    """A month, a steep smile and a spot near its level show it most."""
    smile = hoc.Smile([0.1] * 5, [85, 92, 100, 106, 112], [0.36, 0.28, 0.2, 0.165, 0.16])
    barrier = hoc.KnockOut(upper=106, times=np.arange(1, 22) / 252)
    call = hoc.Option(hoc.Max(), "call", strike=100, maturity=21 / 252, barrier=barrier)
    market = hoc.Market(spot=[102], vol=smile, rate=0.12)
    still = hoc.price(call, market, tol=1e-5).price
    monkeypatch.setattr(layout, "_SLIGHT_SLIDE", 0)
    assert 0 < abs(still - hoc.price(call, market, tol=1e-5).price) < 0.05 * 1e-5 * 102
