"""European prices and Greeks where the covariance is singular, or nearly so."""

import numpy as np
import pytest
from scipy.stats import norm

from differences import bumped, misses
from gpu_hoc.engine import runner
from gpu_hoc.engine.greeks import assemble
from gpu_hoc.engine.solve import Engine
from grids import THREE, TWO
from references import european, random_terms


@pytest.fixture(params=["compiled", "general"])
def no_bumps(request, monkeypatch):
    """The second frame must serve, in each of its twins."""
    monkeypatch.setattr(assemble, "spot_bumps", lambda *arguments: pytest.fail("it needed bumps"))
    if request.param == "compiled":
        monkeypatch.setattr(runner, "_price_chunk", lambda *arguments: pytest.fail("it left the compiled path"))
    else:
        monkeypatch.setattr(runner, "price_compiled", lambda *arguments: 0)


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
def test_every_solver_needs_at_most_fifteen_prices(backend, solver, rho, monkeypatch):
    terms, updates, at_spot = TWO.but(weights=(1, -1), strike=0.5, correlation=(rho,)), [], Engine.at_spot

    def counted(engine, contracts, stages, derivatives):
        updates[-1] += len(contracts) * sum(stage.steps * stage.points**2 for stage in stages)
        return at_spot(engine, contracts, stages, derivatives)

    monkeypatch.setattr(Engine, "at_spot", counted)
    monkeypatch.setattr(runner, "price_compiled", lambda *arguments: 0)
    for greeks in (False, True):
        updates.append(0)
        result = terms.price(backend=backend, solver=solver, greeks=greeks)
    assert updates[0] < updates[1] <= 15 * updates[0]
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
