"""The fit holds still: it is smooth in its inputs, keeps its wings, and leaves out what is no quote."""

import warnings

import numpy as np
import pytest
from scipy.optimize import brentq

import gpu_hoc as hoc
import surfaces
from gpu_hoc.markets import calibration, ssvi
from references import black

ONE = hoc.Basket([1])
STEEP = surfaces.Quotes(
    np.repeat([1 / 52, 1 / 12, 0.25, 0.5, 1], 5),
    np.tile([90.0, 95, 100, 105, 110], 5),
    np.ravel(
        [
            [0.374, 0.281, 0.151, 0.109, 0.137],
            [0.280, 0.222, 0.152, 0.100, 0.107],
            [0.234, 0.196, 0.153, 0.112, 0.099],
            [0.214, 0.185, 0.155, 0.124, 0.104],
            [0.200, 0.178, 0.157, 0.135, 0.116],
        ]
    ),
)


@pytest.mark.parametrize("kind", ["given", *surfaces.KINDS])
def test_prices_move_evenly_and_greeks_are_their_slopes(kind):
    quotes = STEEP if kind == "given" else surfaces.draw(np.random.default_rng([4, *kind.encode()]), kind)
    assert surfaces.unevenness(quotes) < 0.05
    assert surfaces.slopes_off(quotes).max() < 1


def test_a_note_is_priced_after_a_large_move():
    assert surfaces.refusals(STEEP, STEEP, np.random.default_rng(3)) == 0


def test_the_surface_is_smooth_in_the_spot():
    """A third difference falls eightfold as its step is halved."""
    vols = np.array([STEEP.smile().fit(s, rate=0.03).local_vol(0.7, [65, 100, 120]) for s in np.linspace(99, 100, 9)])
    fine, coarse = (np.abs(np.diff(np.log(each), 3, axis=0)).max() for each in (vols, vols[::2]))
    assert fine < coarse / 5


@pytest.mark.parametrize("objective", [calibration._Problem, ssvi._Misses])
def test_newtons_method_has_the_exact_derivatives(objective, monkeypatch):
    seen, expansion = [], objective.expansion
    monkeypatch.setattr(objective, "expansion", lambda self, x: seen.append((self, x)) or expansion(self, x))
    STEEP.smile().fit(100.123 + len(objective.__name__), discrete_dividends=hoc.Dividends([0.3], 2))
    problem, x = seen[0]
    here, step = expansion(problem, x), 1e-6 * np.random.default_rng(0).normal(size=len(x))
    up, down = expansion(problem, x + step), expansion(problem, x - step)
    assert (up.cost - down.cost) / 2 == pytest.approx(here.gradient @ step, rel=1e-5)
    change = (up.gradient - down.gradient) / 2
    np.testing.assert_allclose((here.convex + here.curvature) @ step, change, atol=1e-4 * np.abs(change).max())


@pytest.mark.parametrize("kind", ["given", *surfaces.KINDS])
@pytest.mark.parametrize("size", [1e-6, 1e-2])
def test_a_moved_fit_is_the_fit_of_the_moved_market(kind, size, monkeypatch):
    """After a tiny move it comes from the fit's own Hessian, with no search."""
    quotes = STEEP if kind == "given" else surfaces.draw(np.random.default_rng([5, *kind.encode()]), kind)
    fit = quotes.smile().fit(100, rate=0.03, discrete_dividends=hoc.Dividends([0.05], 1))
    vols, carry = fit.quotes + size / 4 * (fit.times == fit.times.max()), fit.carry._replace(spot=100 * (1 + size))
    afresh = hoc.Smile(fit.times, fit.strikes, vols).fitted(carry).local
    if size < 1e-3:
        monkeypatch.delattr(calibration._Problem, "expansion")
    before, expected, found = (
        np.array([own.series for own in each.slices])
        for each in (fit.local, afresh, fit.nudged(fit.strikes, vols, carry))
    )
    assert np.abs(found - expected).max() < 1e-4 * np.abs(expected - before).max()


def test_the_wings_continue_the_skew():
    times, strikes = np.repeat([0.25, 0.5, 1], 5), np.tile([90.0, 95, 100, 105, 110], 3)
    shape, far = (0.17, 0.19, -0.7, 1.1, 0.45), np.array([50.0, 60, 75])
    market = hoc.Market(
        spot=100, vol=hoc.Smile(times, strikes, surfaces.svi_vols(times, strikes, *shape)), rate=0.03, dividend=0.015
    )
    with pytest.warns(hoc.InputWarning, match="a level of 50 lies far beyond the quoted strikes, which run from 90 to"):
        puts = hoc.price(hoc.Option(ONE, "put", strike=far, maturity=1), market).price
    implied = [
        brentq(lambda v, k=k, p=p: black(100 * np.exp(-0.015), k * np.exp(-0.03), v, -1) - p, 0.05, 2)
        for k, p in zip(far, puts, strict=True)
    ]
    np.testing.assert_allclose(implied, surfaces.svi_vols(1.0, far, *shape), atol=0.015)


def test_a_level_among_the_quotes_gets_no_note():
    note = hoc.Autocallable([0.5, 1], initial=100, knock_in=0.85, knock_in_times="maturity", call_level=1)
    smile = hoc.Smile([1, 1, 1], [80, 100, 120], [0.25, 0.2, 0.18])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        hoc.price(note, hoc.Market(spot=100, vol=smile))


def test_noise_is_measured_and_not_followed():
    clean = surfaces.draw(np.random.default_rng(2), "wide")
    noisy = clean._replace(vols=clean.vols + 0.003 * np.random.default_rng(3).normal(size=len(clean.vols)))
    fit = noisy.smile().fit(100, rate=0.03, dividend=0.015)
    assert 0.002 < fit.noise < 0.004 and not fit.left_out.any()
    assert np.median(np.abs(fit.vols - clean.vols)) < 0.7 * np.median(np.abs(noisy.vols - clean.vols))


@pytest.mark.parametrize(("strike", "bad"), [(4000, 1e-5), (3000, 1e-4), (6500, 9.99), (4500, 0.02), (5000, 0.45)])
def test_a_placeholder_or_a_slip_is_left_out_by_name(strike, bad):
    smile = hoc.Smile(np.ones(6), [3840, 4320, 4800, 5280, 5760, strike], [0.25, 0.22, 0.19, 0.17, 0.16, bad])
    with pytest.warns(hoc.InputWarning, match=f"leaves out 1 of 6 quotes as outliers: .* strike {strike}$"):
        found = hoc.price(hoc.Option(ONE, "put", strike=3840, maturity=1), hoc.Market(spot=4800, vol=smile, rate=0.03))
    assert found.price == pytest.approx(black(4800, 3840 * np.exp(-0.03), 0.25, -1), rel=3e-3)


def test_the_fit_does_not_jump_as_a_quote_goes_bad():
    quotes = surfaces.draw(np.random.default_rng(2), "wide")
    own = np.arange(len(quotes.vols)) == np.flatnonzero(quotes.times == 1)[6]
    fits = [quotes.smile(slip * own).fit(100, rate=0.03, dividend=0.015) for slip in np.linspace(0, 0.03, 21)]
    assert not fits[0].left_out.any() and (fits[-1].left_out == own).all()
    followed = np.ravel([fit.vols[own] for fit in fits])
    assert np.abs(np.diff(followed)).max() < np.ptp(followed) / 2
