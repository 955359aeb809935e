"""European prices and Greeks where the covariance is singular, or nearly so."""

import functools

import numpy as np
import pytest
from scipy.stats import norm

import gpu_hoc as hoc
from differences import bumped, in_the_spots, misses, shares
from extremes import alone, europeans
from gpu_hoc.engine.flat import rows
from grids import THREE, TWO
from references import european, random_terms

# The least that the basket of THREE can be at a correlation of -1/2 is just below this, so its kink is a small ring.
RING = 9.42


@pytest.fixture(params=["compiled", "general"])
def no_bumps(request, monkeypatch):
    """The compiled path must serve by itself. The general engine has the kinks' integrals, and else bumps."""
    if request.param == "compiled":
        monkeypatch.setattr(rows, "march_rows", lambda *given, **more: pytest.fail("it left the compiled path"))
    else:
        request.getfixturevalue("general_engine")


def worst_miss(terms, expected, **settings):
    return np.max(list(misses(terms, terms.price(greeks=True, backend="numpy", **settings), expected).values()))


@pytest.mark.parametrize("payoff", ["basket", "spread", "max", "min"])
def test_two_assets_need_no_bumps(payoff, no_bumps):
    rng = np.random.default_rng(8)
    narrow = [{"correlation": (rho,)} for rho in (1, -1, 0.9999, -0.9995)] + [{"vol": (0, 0.3)}, {"vol": (0.4, 0.003)}]
    for changes in narrow:
        terms = random_terms(rng, payoff).but(**changes)
        assert worst_miss(terms, bumped(european, terms, 1e-4, 1e-7)) <= 1, terms


@pytest.mark.parametrize("solver", ["csr", "fused"])
@pytest.mark.parametrize("rho", [1, -1, 0.9999])
def test_every_solver_meets_the_allowance(backend, solver, rho, general_engine):
    terms = TWO.but(weights=(1, -1), strike=0.5, correlation=(rho,))
    result = terms.price(backend=backend, solver=solver, greeks=True)
    assert max(misses(terms, result, bumped(european, terms, 1e-4, 1e-7)).values()) <= 1


@pytest.mark.parametrize("tol", [1e-3, 1e-9])
@pytest.mark.parametrize("changes", [{"vol": (0.3, 0.002)}, {"correlation": (1,), "strike": 1000}], ids=str)
def test_the_tolerance_moves_the_price_alone(changes, tol, no_bumps):
    terms = TWO.but(**changes)
    assert worst_miss(terms, bumped(european, terms, 1e-3, 1e-6), tol=tol) <= 1
    assert terms.price(greeks=True, backend="numpy", tol=tol).price == terms.price(backend="numpy", tol=tol).price


@pytest.mark.parametrize("deviation", [1e-2, 1e-3, 3e-4])
@pytest.mark.parametrize("distance", [0, 0.7, -2, 4])
def test_beside_a_kink_against_margrabe(deviation, distance, no_bumps):
    spot = np.array([10 * np.exp(distance * deviation), 10])
    terms = TWO.but(kind="call", strike=0, weights=(1, -1), spot=tuple(spot), dividend=(0, 0), maturity=1)
    d = distance + deviation / 2
    expected = {
        "delta": np.array([norm.cdf(d), -norm.cdf(d - deviation)]),
        "gamma": norm.pdf(d) * spot[0] / deviation * np.array([[1, -1], [-1, 1]]) / np.outer(spot, spot),
    }
    assert worst_miss(terms.but(vol=(0.3, 0.3), correlation=(1 - deviation**2 / 0.18,)), expected) <= 1


@pytest.mark.parametrize("distance", [-1.1, -0.4, 0.3, 0.9, 1.6])
def test_a_kink_across_both_narrow_directions(distance):
    """The first two assets are identical, which makes this an exchange option."""
    deviation, weights = 1e-2, np.array([0.9, 0.1, -1])
    spot, rho = 10 * np.exp(distance * deviation * (weights > 0)), 1 - deviation**2 / 0.18
    terms = THREE.but(kind="call", strike=0, maturity=1, spot=tuple(spot), weights=tuple(weights))
    terms = terms.but(vol=(0.3,) * 3, dividend=(0,) * 3, correlation=(1, rho, rho))
    gamma = norm.pdf(distance + deviation / 2) * spot[0] / deviation * np.outer(weights / spot, weights / spot)
    assert worst_miss(terms, {"gamma": gamma}) <= 1


@pytest.mark.parametrize("gap", [3e-4, -3e-4, 5e-5, -5e-5])
def test_identical_assets_just_off_their_kink(gap, no_bumps):
    terms = TWO.but(kind="call", strike=0, weights=(1, -1), vol=(0.3, 0.3), dividend=(0, 0), correlation=(1,))
    expected = {"delta": np.array([1, -1]) * (gap > 0), "gamma": np.zeros((2, 2))}
    assert worst_miss(terms.but(spot=(10 + 10 * gap, 10)), expected) <= 1


@pytest.mark.parametrize("correlation", [(1, 1, 1), (1, 0.3, 0.3), (0.9999, 0.3, 0.3)], ids=str)
def test_three_assets_with_two_alike_are_two(correlation, no_bumps):
    """The first two share their volatility, so at correlation 1 they are one holding."""
    three = THREE.but(
        spot=(10,) * 3, vol=(0.25, 0.25, 0.35), dividend=(0,) * 3, weights=(0.2, 0.3, 0.5), correlation=correlation
    )
    two = three.but(spot=(10, 10), vol=(0.25, 0.35), dividend=(0, 0), weights=(0.5, 0.5), correlation=correlation[2:])
    greeks, split = bumped(european, two, 1e-3, 1e-6), np.array([[0.4, 0], [0.6, 0], [0, 1]])
    expected = {"delta": split @ greeks["delta"], "gamma": split @ greeks["gamma"] @ split.T, "rho": greeks["rho"]}
    assert worst_miss(three, expected) <= 1


@pytest.mark.parametrize("payoff", ["basket", "max"])
def test_three_assets_in_a_plane(payoff):
    terms = THREE.but(payoff=payoff, correlation=(-0.5,) * 3)
    assert terms.price(backend="numpy").price == pytest.approx(european(terms, panels=120), abs=1e-5 * terms.scale)


@functools.cache
def delta_and_gamma(terms):
    steps, slack = ((6e-3, 3e-3), 1e-12) if terms.strike == RING else ((2e-2, 1e-2), 1e-10)
    coarse, fine = (in_the_spots(lambda each: europeans(alone(each), slack)[0], terms, step) for step in steps)
    return {name: (4 * fine[name] - coarse[name]) / 3 for name in fine}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"strike": RING},
        {"payoff": "max"},
        {"payoff": "min", "kind": "call", "strike": 8},
        {"correlation": (-0.4999,) * 3, "weights": (1, -0.5, -0.4), "strike": 0},
    ],
    ids=str,
)
def test_kinks_that_turn_back_or_meet_need_no_bumps(changes, no_bumps):
    terms = THREE.but(correlation=(-0.5,) * 3).but(**changes)
    result = terms.price(greeks=True, backend="numpy")
    assert all(true <= stated <= 1 for _, true, stated in shares(terms, result, delta_and_gamma(terms)))


@pytest.mark.parametrize(
    "changes", [{"payoff": "max", "kind": "call"}, {"weights": (1, -0.5, -0.5), "strike": 0}], ids=str
)
def test_three_identical_assets_on_their_kink_have_no_gamma(changes):
    terms = THREE.but(spot=(10,) * 3, vol=(0.3,) * 3, dividend=(0,) * 3, correlation=(1, 1, 1), **changes)
    with pytest.warns(hoc.GreeksWarning, match="kink"):
        assert np.isnan(terms.price(greeks=True).gamma).all()
