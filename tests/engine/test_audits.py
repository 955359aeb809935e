"""A seeded slice of each audit, and one contract of each kind that was once priced wrongly or refused."""

import numpy as np
import pytest

import audits
import gpu_hoc as hoc
from differences import bumped, misses
from extremes import alone, europeans
from references import Terms, american, bermudan, european, random_terms


def sliced(family, count):
    return family.audit(np.random.default_rng([1, *family.name.encode()]), count).T


@pytest.mark.parametrize("family", audits.PRICES, ids=lambda family: family.name)
def test_the_promise(family):
    true, stated = sliced(family, min(max(family.count // 150, 1), 4000))
    assert (true <= 1).all() and (stated <= 1).all() and np.mean(true <= stated) >= 0.999


@pytest.mark.parametrize("family", audits.NOTES, ids=lambda family: family.name)
def test_notes_as_they_are_issued_and_as_they_age(family):
    true, stated = sliced(family, min(family.count // 100 or 1, 5))
    assert (true <= stated).all() and (stated <= 1).all()


# Those that are left out have tests of their own.
QUICK_GREEKS = [each for each in audits.GREEKS if not any(word in each.name for word in ("ridge", "tree", "smiles"))]


@pytest.mark.parametrize("family", QUICK_GREEKS, ids=lambda family: family.name)
def test_the_greeks(family):
    true, stated = sliced(family, max(family.count // 80, 1))
    assert np.mean(true <= 1) >= 0.99 and np.mean(true <= stated) >= 0.99


def test_a_note_under_smiles_owns_up_to_the_greeks_that_it_misses():
    """The first draw has a correlation of 1, a date in three days and a spot at its level. Gamma and cega warn."""
    (family,) = (each for each in audits.GREEKS if "smiles" in each.name)
    true, stated = sliced(family, 1)
    names = np.repeat(["delta", "gamma", "vega", "cega", "theta", "rho"], [2, 3, 2, 1, 1, 1])
    is_singular = np.isin(names, ["gamma", "cega"])
    assert (true <= np.minimum(stated, 1))[~is_singular].all() and (stated > 1)[is_singular].all()


def test_the_two_european_references_agree():
    rng = np.random.default_rng(5)
    for payoff in ("basket", "spread", "max", "min") * 3:
        terms = random_terms(rng, payoff, hard=rng.random() < 0.5)
        assert europeans(alone(terms))[0] == pytest.approx(european(terms), abs=1e-10 * terms.scale)


def one_asset(kind, strike, years, rate, spot, vol, dividend):
    return Terms("basket", kind, strike, years, rate, (spot,), (vol,), (dividend,), (1,), (), "american")


MIN_CALL = Terms("min", "call", 109, 3, 0.033, (103, 109), (0.18, 0.41), (0.028, 0.022), (1, 1), (0,))
FAR_PUT = Terms("max", "put", 127_000, 12, -0.01, (122, 117), (0.62, 0.47), (0.12, 0.02), (1, 1), (0.57,))
FAULTS = {
    "bermudan ridge": (MIN_CALL.but(exercise=hoc.Bermudan([0.75, 1.5, 2.25])), lambda: bermudan(MIN_CALL, 4, 901)),
    "long life": (
        one_asset("call", 40.7, 25.82, 0.115, 100, 0.362, 0.054),
        lambda: american("call", 100, 40.7, 0.362, 0.115, 0.054, 25.82),
    ),
    "far strike": (FAR_PUT, lambda: european(FAR_PUT)),
    "tiny spot": (
        one_asset("put", 120, 1, -0.075, 1e-6, 0.25, 0.05),
        lambda: 120 * np.exp(0.075) - 1e-6 / np.exp(0.05),
    ),
    "huge strike": (one_asset("call", 1e10, 1, 0.01, 100, 0.25, 0.05), lambda: 0),
    "huge strike, exercised": (one_asset("put", 1e10, 1, 0.01, 100, 0.25, 0.05), lambda: 1e10 - 100),
}


@pytest.mark.parametrize("solver", ["fused", "csr"])
@pytest.mark.parametrize("name", FAULTS)
def test_a_hard_price(name, solver):
    terms, reference = FAULTS[name]
    result = terms.price(solver=solver)
    assert abs(result.price - reference()) <= terms.allowed(1e-6 if terms.exercise == "european" else 1e-5)


@pytest.mark.parametrize("large", [20_001, 2e7, 2e10])
@pytest.mark.parametrize("solver", ["fused", "csr"])
def test_a_minimum_of_unequal_spots_is_its_smaller_asset(large, solver):
    small = Terms("basket", "call", 20, 2, 0.03, (20,), (0.3,), (0,), (1,), ())
    terms = small.but(payoff="min", spot=(large, 20), vol=(0.2, 0.3), dividend=(0, 0), correlation=(0.3,))
    result, greeks = terms.price(greeks=True, solver=solver), bumped(european, small, 1e-3, 1e-5)
    assert abs(result.price - european(small)) <= result.error <= 1e-6 * 20 + 1e-11 * 20
    assert terms.price(tol=1e-10, solver="fused").price == pytest.approx(european(small), abs=3e-9, rel=0)
    expected = {
        "delta": np.pad(greeks["delta"], (1, 0)),
        "gamma": np.pad(greeks["gamma"], (1, 0)),
        "rho": greeks["rho"],
    }
    assert max(misses(terms, result, expected).values()) <= 1


def test_a_small_holding_that_is_all_that_moves():
    """A bump of any usual size would step over the smaller one, so its delta is withheld rather than guessed."""

    def priced(holding):
        spots = {"spot": (100, holding), "vol": (1e-9, 0.3), "dividend": (0, 0), "weights": (1, 1), "correlation": (0,)}
        return Terms("basket", "call", 100 + holding, 1, 0, **spots).price(greeks=True)

    with pytest.warns(hoc.GreeksWarning, match="delta.*NaN"):
        assert np.isnan(priced(1e-2).delta[1])
    result, exact = priced(1.0), 0.5596176923702425  # Φ(0.15)
    allowance = 1e-3 * exact + 1e-4 * 101
    assert abs(result.delta[1] - exact) < 1e-5 <= result.greek_errors["delta"][1] < allowance


@pytest.mark.parametrize("kind", ["put", "call"])
def test_rho_at_a_rate_of_zero_is_the_europeans(kind):
    terms = one_asset(kind, 100, 1, 0.0, 100, 0.25, 0.0)
    result = terms.price(greeks=True)
    expected = bumped(european, terms.but(exercise="european"), 1e-3, 1e-5)["rho"]
    assert abs(result.rho - expected) <= result.greek_errors["rho"] <= 1e-3 * abs(expected)
