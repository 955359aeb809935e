"""Worst-of notes."""

from dataclasses import replace

import numpy as np
import pytest

import convolution
import exotic
import gpu_hoc as hoc
import simulation

TIMES = (0.25, 0.5, 0.75, 1.0)
ONE = hoc.Market(spot=95, vol=0.3, rate=0.04, dividend=0.01)
TWO = hoc.Market(spot=[100, 97], vol=[0.3, 0.25], rate=0.04, correlation=0.5)
STEP_DOWN = hoc.Autocallable(
    TIMES,
    initial=100,
    call_level=[1, 0.95, 0.9, 0.85],
    call_coupon=[0.02, 0.04, 0.06, 0.08],
    final_coupon=0.08,
    knock_in=0.65,
    knock_in_times="daily",
)


@pytest.mark.parametrize("seed", range(24))
def test_every_field_against_a_convolution(seed):
    note, market, exact, _ = exotic.note(np.random.default_rng(seed))
    found = hoc.price(note, market, tol=1e-5)
    assert abs(found.price - exact) <= found.error <= 0.01


@pytest.mark.parametrize(("spot", "first"), [(95, 0.25), (66, 0.25), (64, 0.25), (99, 0.001), (68, 0.02)])
def test_a_daily_knock_in_when_part_of_the_life_has_passed(spot, first):
    times = tuple(first + 0.25 * np.arange(4))
    days = round(252 * times[-1])
    watch = (*(times[-1] * np.arange(1, days) / days), times[-1])
    terms = {name: getattr(STEP_DOWN, name) for name in ("knock_in", "call_level", "call_coupon", "final_coupon")}
    found = hoc.price(replace(STEP_DOWN, times=times, payment_times=times), replace(ONE, spot=spot))
    line = convolution.Line(spot, 0.3, 0.04, 0.01, cells=3000, reach=2)
    assert abs(found.price - convolution.note(line, times, watch, **terms)) <= found.error <= 1e-4


@pytest.mark.parametrize("assets", [2, 3])
def test_prices_and_chances_meet_a_simulation(assets):
    spots, vols = np.array([100, 95, 104])[:assets], np.array([0.3, 0.25, 0.35])[:assets]
    matrix = np.array([[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]])[:assets, :assets]
    terms = {
        "knock_in": 0.7,
        "coupon": 0.03,
        "coupon_level": 0.8,
        "call_level": [np.inf, 1, 0.95, 0.9],
        "call_coupon": 0.01,
        "final_coupon": 0.02,
    }
    note = hoc.Autocallable(TIMES, initial=100, knock_in_times=TIMES, memory=True, **terms)
    found = hoc.price(note, hoc.Market(spot=spots, vol=vols, rate=0.03, correlation_matrix=matrix), chances=True)
    means, errors = simulation.note(spots, vols, matrix, 0.03, TIMES, **terms)
    assert abs(found.price - means[0]) <= found.error + 4 * errors[0] < 6e-4
    assert (
        np.abs([found.knock_in_chance, *found.call_chance] - means[1:]) <= found.chance_error + 4 * errors[1:]
    ).all()
    assert found.expected_life == pytest.approx(means[2:] @ TIMES + 1 - means[2:].sum(), abs=2e-3)
    assert found.to_frame()["call_chance2"][0] == found.call_chance[1]


def test_an_issuer_calls_where_the_note_is_dear():
    note = hoc.Autocallable(
        TIMES, initial=100, knock_in=0.3, knock_in_times="continuous", coupon=[[0], [0.1]], issuer_call=True
    )
    found = hoc.price(note, ONE, chances=True)
    np.testing.assert_allclose(found.call_chance, [[0, 0, 0, 0], [1, 0, 0, 0]], atol=1e-3)
    np.testing.assert_allclose(found.expected_life, [1, 0.25], atol=1e-3)


def test_a_note_has_order_four():
    note = replace(STEP_DOWN, knock_in_times="maturity")
    *coarse, fine = (hoc.price(note, TWO, points=n + 1).price for n in (44, 66, 88, 220))
    errors = np.abs(np.array(coarse) - fine)
    assert 3.5 < -np.polyfit(np.log([44, 66, 88]), np.log(errors), 1)[0] < 4.6 and errors[-1] < 2e-5


def test_gamma_does_not_ring_the_day_before_a_call():
    times = tuple(1 / 252 + 0.25 * np.arange(4))
    terms = {name: getattr(STEP_DOWN, name) for name in ("knock_in", "call_level", "call_coupon", "final_coupon")}
    note, spots = hoc.Autocallable(times, initial=100, knock_in_times="maturity", **terms), np.linspace(94, 106, 25)
    found = hoc.price(note, replace(ONE, spot=spots[:, None]), greeks=True)
    gamma = found.gamma[:, 0, 0]
    assert np.count_nonzero(np.diff(np.sign(np.diff(gamma)))) == 2
    for n in (8, 12, 15):
        lines = (convolution.Line(spots[n] * np.exp(step), 0.3, 0.04, 0.01, reach=1.5) for step in (1e-3, 0, -1e-3))
        up, middle, down = (convolution.note(line, times, times[-1:], **terms) for line in lines)
        exact = ((up - 2 * middle + down) / 1e-6 - (up - down) / 2e-3) / spots[n] ** 2
        assert gamma[n] == pytest.approx(exact, abs=0.01 * np.abs(gamma).max())


def test_greeks_are_the_prices_slopes():
    found = hoc.price(STEP_DOWN, TWO, greeks=True)
    moves = {
        "delta": ("spot", [0.5, 0]),
        "vega": ("vol", [0.005, 0]),
        "rho": ("rate", 0.005),
        "cega": ("correlation", 0.02),
    }
    for name, (field, step) in moves.items():
        up, down = (
            hoc.price(STEP_DOWN, replace(TWO, **{field: getattr(TWO, field) + side * np.array(step)}), points=81).price
            for side in (1, -1)
        )
        place = {"rho": (), "cega": (0, 1)}.get(name, 0)
        assert abs(getattr(found, name)[place] - (up - down) / (2 * np.sum(step))) <= found.greek_errors[name][place], (
            name
        )


def test_a_sweep_is_its_single_prices():
    sweep = hoc.price(STEP_DOWN, replace(TWO, correlation=np.linspace(-0.6, 0.95, 20)))
    assert sweep.price[-1] == hoc.price(STEP_DOWN, replace(TWO, correlation=0.95)).price
    assert (np.diff(sweep.price[5:]) > 0).all()


def test_a_spot_below_a_continuous_knock_in_has_knocked():
    note = replace(STEP_DOWN, knock_in_times="continuous")
    assert (
        hoc.price(note, replace(ONE, spot=60)).price
        == hoc.price(replace(note, knocked_in=True), replace(ONE, spot=60)).price
    )
    assert hoc.price(note, replace(ONE, spot=60), chances=True).knock_in_chance == pytest.approx(1, abs=1e-6)


def test_a_surface_has_its_levels_marked():
    surface = hoc.surface(STEP_DOWN, TWO, spot1=np.linspace(60, 120, 7), spot2=np.linspace(70, 120, 6))
    for i, j in ((0, 3), (4, 3), (6, 0)):
        one = hoc.price(STEP_DOWN, replace(TWO, spot=[surface.spot1[i], surface.spot2[j]]), greeks=True)
        assert abs(surface.price[i, j] - one.price) <= surface.error[i, j] + one.error
        assert (
            np.abs(surface.gamma[i, j] - one.gamma) <= surface.greek_errors["gamma"][i, j] + one.greek_errors["gamma"]
        ).all()
    assert surface.levels == {"next call": (100, 100), "knock-in": (65, 65)}
    assert [text.get_text() for text in surface.plot().legends[0].texts] == ["next call", "knock-in", "today's spot"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"times": [0.5, 0.25, 0.75, 1]}, "times at position .1. is 0.25"),
        ({"times": np.arange(1, 1002)}, "1 to 1,000 times"),
        ({"call_level": [1, 0.9]}, "call_level has 2 values, but there are 4 times"),
        ({"knock_in": 60}, "knock_in is 60.0: .* as 0.6 is for 60%"),
        ({"call_level": [None, 95, 90, 85]}, "call_level at position .1. is 95"),
        ({"payment_times": [0.2, 0.5, 0.75, 1]}, "payment_times at position .0."),
        ({"knock_in_times": [2]}, "knock_in_times"),
        ({"initial": [100, 0]}, "initial at position .1."),
        ({"memory": "no"}, "memory is 'no'"),
    ],
)
def test_bad_terms_are_named(change, words):
    with pytest.raises(hoc.InputError, match=words):
        replace(STEP_DOWN, **change)


@pytest.mark.parametrize(
    ("change", "words"),
    [({"coupon": 2}, "for 2% give 0.02"), ({"missed": 0.1}, "without memory"), ({"call_level": None}, "no call_level")],
)
def test_probable_mistakes_get_a_warning(change, words):
    with pytest.warns(hoc.InputWarning, match=words):
        hoc.price(replace(STEP_DOWN, **change), ONE)


def test_a_payment_after_maturity_takes_the_curve_there():
    note = hoc.Autocallable([1], payment_times=[1.5], initial=100, knock_in=0, knock_in_times="maturity")
    market = hoc.Market(spot=[100], vol=0.2, rate=hoc.Curve([1, 1.5], [0.02, 0.05]))
    assert hoc.price(note, market).price == pytest.approx(np.exp(-0.075), abs=1e-4)


def test_a_two_asset_note_with_no_wall_for_its_days_is_left_to_the_lattice():
    """A dividend at maturity would make every day an event of the ADI march, on a very fine grid."""
    note = hoc.Autocallable([1, 2, 3], initial=100, coupon=0.05, call_level=1, knock_in=0.7, knock_in_times="daily")
    market = {"spot": [90, 95], "vol": [0.2, 0.3], "correlation": 0.5}
    assert hoc.price(note, hoc.Market(**market)).route == "ADI"
    assert hoc.price(note, hoc.Market(**market, discrete_dividends=hoc.Dividends([3], 4))).route == "lattice"
