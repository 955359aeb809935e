"""The lattice march beside quadrature, the ADI march and its own twin."""

import threading
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import gpu_hoc as hoc
import issued
from gpu_hoc.backends import host
from gpu_hoc.backends.cupy_backend import CupyBackend
from gpu_hoc.backends.lattice_launch import Group, in_groups
from gpu_hoc.backends.launch import Limits
from gpu_hoc.backends.numpy_backend import NumpyBackend
from gpu_hoc.engine.batch import flatten
from gpu_hoc.engine.lattice import layout
from gpu_hoc.engine.lattice.directions import directions_for, to_variances
from gpu_hoc.engine.lattice.rows import coarsest_programs
from gpu_hoc.engine.selfcheck import AGREEMENT, Kernel, disagreement
from gpu_hoc.scheme.arrays import ThreadBudget
from gpu_hoc.scheme.declarations import Task

pytestmark = pytest.mark.filterwarnings("ignore::gpu_hoc.InputWarning")
SMILE = hoc.Smile([0.5] * 4 + [1] * 4, [60, 80, 100, 125] * 2, [0.36, 0.3, 0.25, 0.22, 0.33, 0.29, 0.25, 0.225])
CLOSE = hoc.Market(spot=[100, 92], vol=[0.25, 0.3], rate=0.03, dividend=[0.01, 0.02], correlation=0.8)
REAL = replace(CLOSE, vol=[SMILE, 0.3], discrete_dividends=[None, hoc.Dividends([0.3], cash=1.5)])
NOTE = hoc.Autocallable(
    [0.25, 0.5, 0.75, 1],
    initial=[105, 88],
    coupon=0.03,
    coupon_level=0.85,
    call_level=[None, 1, 0.95, 0.9],
    knock_in=0.7,
    knock_in_times="maturity",
)
NOTES = {
    "memory": replace(NOTE, memory=True, missed=0.03),
    "daily": replace(NOTE, knock_in_times="daily"),
    "callable": replace(NOTE, call_level=None, issuer_call=True),
}


@pytest.mark.parametrize("assets", [2, 3, 4, 5])
def test_the_filters_add_up_to_the_correlations(assets):
    rng = np.random.default_rng(assets)
    for _ in range(10):
        loadings = rng.uniform(-0.5, 0.93, assets)
        matrix = np.where(np.eye(assets), 1, np.outer(loadings, loadings))
        directions = directions_for(matrix)
        variances = to_variances(directions) @ matrix[np.triu_indices(assets)]
        assert variances.min() > -1e-9 and np.allclose(directions.T * variances @ directions, matrix)


@pytest.mark.parametrize(("assets", "correlation"), [(2, 0.3), (2, 0.99), (3, 0.9), (4, 0.6)])
def test_a_level_on_the_worst_against_one_factor_quadrature(assets, correlation):
    vols, initial = np.linspace(0.2, 0.3, assets), np.linspace(95, 110, assets)
    product = hoc.Product([hoc.Rule("pay", on=1, when="worst >= 0.8", amount=0.3)], initial=initial)
    found = hoc.price(product, hoc.Market(spot=100, vol=vols, correlation=correlation), method="grid")
    factor, room = np.linspace(-8, 8, 4001)[:, None], np.log(100 / (0.8 * initial)) / vols - vols / 2
    above = norm.cdf((room + correlation**0.5 * factor) / (1 - correlation) ** 0.5).prod(axis=1)
    assert found.route == "lattice"
    assert abs(found.price - 0.3 * 0.004 * norm.pdf(factor[:, 0]) @ above) <= found.error <= 1e-4


@pytest.mark.parametrize("market", [CLOSE, REAL], ids=["flat", "real"])
@pytest.mark.parametrize("kind", NOTES)
def test_greeks_and_chances_against_the_adi_march(kind, market):
    found = hoc.price(NOTES[kind], market, greeks=True, chances=True)
    expected = hoc.price(NOTES[kind], market, greeks=True, chances=True, axes="assets")
    assert (found.route, expected.route) == ("lattice", "ADI")
    assert abs(found.price - expected.price) <= found.error + expected.error
    for name in ("delta", "gamma", "vega", "cega", "theta", "rho"):
        room = found.greek_errors[name] + expected.greek_errors[name]
        assert (np.abs(getattr(found, name) - getattr(expected, name)) <= room).all(), name
    for name in ("call_chance", "knock_in_chance"):
        assert (
            np.abs(getattr(found, name) - getattr(expected, name)).max() <= found.chance_error + expected.chance_error
        )


@pytest.mark.parametrize("solver", ["fused", "csr"])
def test_the_twins_agree(backend, solver):
    basket = hoc.Product([hoc.Rule("pay", on=0.5, amount="max(basket - 1, 0)")], initial=[100, 90], weight=[0.5, 0.5])
    for contract in (NOTES["callable"], basket):
        found = hoc.price(contract, REAL, tol=0.01, backend=backend, solver=solver)
        expected = hoc.price(contract, REAL, tol=0.01, backend="numpy", solver="csr")
        assert (found.route, found.backend, found.solver) == ("lattice", backend, solver)
        assert found.price == pytest.approx(expected.price, abs=1e-10)


@pytest.mark.kernels
@pytest.mark.parametrize("sanitizer", ["address,undefined", "thread"])
def test_the_kernel_is_clean_and_right_in_the_emulator(standin, sanitizer):
    standin.sanitizer, device = sanitizer, CupyBackend(0)
    # So little work in a launch that each march must be resumed.
    device.limits = device.limits._replace(threads=32, updates=70_000)
    assert disagreement(device, [Kernel(2, Task.LATTICE)]) <= AGREEMENT
    shapes = [(each.count, each.team > 1, each.count > each.blocks) for each in standin.launches]
    assert set(shapes) == {(6, True, False), (5, False, True)} and all(shapes.count(each) > 1 for each in shapes)


def programs_of(contract, market, tol=1e-4):
    return coarsest_programs(flatten(contract, market)[0], tol)


THREE = hoc.Market(spot=[100, 92, 97], vol=[SMILE, 0.3, 0.2], correlation=0.5)


def test_threads_share_one_march_and_change_no_digit(monkeypatch):
    monkeypatch.setattr(host, "_WORTH_SHARING_A_MARCH", 0)
    for program in programs_of(replace(NOTES["daily"], initial=100), THREE):
        alone, shared = (NumpyBackend().lattice([program], ThreadBudget(idle=idle))[0] for idle in (0, 3))
        assert program.has_singles and np.array_equal(alone, shared)


def test_idle_threads_take_whole_marches_and_are_all_given_back(monkeypatch):
    monkeypatch.setattr(host, "_WORTH_SHARING_A_MARCH", 0)
    programs, budget, run = (
        programs_of(replace(NOTES["daily"], initial=100), THREE),
        ThreadBudget(idle=1),
        host.run_lattice,
    )
    alone, both_at_work = NumpyBackend().lattice(programs, ThreadBudget()), threading.Barrier(2, timeout=30)
    monkeypatch.setattr(host, "run_lattice", lambda *given: (both_at_work.wait(), run(*given))[1])
    assert all(map(np.array_equal, alone, NumpyBackend().lattice(programs, budget))) and budget.lent == 0


def test_single_precision_costs_a_hundredth_of_the_tolerance(monkeypatch):
    found = hoc.price(note := replace(NOTES["daily"], initial=100), THREE).price
    monkeypatch.setattr(layout, "_LEAST_TOL_FOR_SINGLE", 1)
    assert 0 < abs(found - hoc.price(note, THREE).price) < 1e-6


def test_blocks_follow_the_work_and_fill_half_of_an_a100():
    small, large = (programs_of(replace(NOTES[kind], initial=100), THREE)[0] for kind in ("memory", "daily"))
    limits = Limits(108, 163 << 10, 2 << 30)
    (programs,) = in_groups([small, large] * 50, limits)
    blocks = Group(programs, limits).blocks
    assert sum(blocks) * limits.threads / 32 >= 108 * 64 / 2 and blocks[1] > blocks[0]


def test_a_bermudan_on_the_best_against_a_published_tree():
    """The literature's max-call on two assets."""
    call = hoc.Option(hoc.Max(), "call", strike=100, maturity=3, exercise=hoc.Bermudan(np.arange(1, 10) / 3))
    market = hoc.Market(spot=[100] * 2, vol=0.2, rate=0.05, dividend=0.1, correlation=0)
    rules = [hoc.Rule("holder may redeem", "times", None, "max(best - 1, 0)")]
    found = hoc.price(hoc.Product(rules, initial=100, notional=100, times=call.exercise.times), market, greeks=True)
    expected = hoc.price(call, market, greeks=True)
    assert found.route == "lattice" and abs(found.price - 13.902) <= found.error + 5e-4
    for name in ("delta", "vega", "cega", "rho"):
        room = found.greek_errors[name] + expected.greek_errors[name]
        assert (np.abs(getattr(found, name) - getattr(expected, name)) <= room).all(), name


def test_the_adjoint_of_a_level_on_a_basket():
    digital = hoc.Digital(hoc.Basket([0.5, 0.5]), "call", strike=100, maturity=1)
    product = hoc.Product([hoc.Rule("pay", 1, "basket > 100", 1)], initial=[1, 1], weight=[0.5, 0.5])
    found, expected = (hoc.price(each, REAL, greeks=True) for each in (product, digital))
    assert (found.route, expected.route) == ("lattice", "ADI")
    for name in ("vega", "cega", "rho"):
        room = found.greek_errors[name] + expected.greek_errors[name]
        assert (np.abs(getattr(found, name) - getattr(expected, name)) <= room).all(), name


def test_a_surface_comes_from_one_march():
    found = hoc.surface(NOTES["memory"], CLOSE, spot1=np.linspace(60, 130, 8), spot2=np.linspace(60, 120, 7))
    for i, j in [(0, 0), (7, 1), (4, 3)]:
        one = hoc.price(NOTES["memory"], replace(CLOSE, spot=[found.spot1[i], found.spot2[j]]), greeks=True)
        assert abs(found.price[i, j] - one.price) <= found.error[i, j] + one.error
        assert (
            np.abs(found.delta[i, j] - one.delta) <= found.greek_errors["delta"][i, j] + one.greek_errors["delta"]
        ).all()


def test_ten_thousand_watching_dates_lie_between_daily_and_continuous():
    market, note = hoc.Market(spot=[100], vol=[0.25], rate=0.03), replace(NOTE, initial=100)
    low, many, high = (
        hoc.price(replace(note, knock_in_times=times), market).price
        for times in ("continuous", np.arange(1, 10001) / 10000, "daily")
    )
    # The gap from continuous watching falls as the root of the step.
    assert many == pytest.approx(low + (high - low) * (252 / 10000) ** 0.5, abs=1e-4)


@pytest.mark.parametrize(
    ("change", "how", "route"),
    [
        ({"correlation": 0.3}, {}, "ADI"),
        ({}, {}, "lattice"),
        ({}, {"tol": 5e-6}, "ADI"),
        ({}, {"points": 41}, "ADI"),
        ({"vol": [0.25, 0]}, {}, "ADI"),
    ],
)
def test_which_march_a_note_takes(change, how, route):
    assert hoc.price(NOTE, replace(CLOSE, **change), **how).route == route


def test_five_assets_keep_the_grids_tolerance_by_simulation():
    found = hoc.price(replace(NOTE, initial=100), hoc.Market(spot=[100] * 5, vol=0.2, correlation=0.6))
    assert found.route == "simulation" and found.error <= 1e-4


@pytest.mark.parametrize("action", ["set hit", "redeem"])
def test_a_date_between_two_watched_days_sees_only_the_earlier(action):
    market, amounts = hoc.Market(spot=[95], vol=0.35), {"set hit": 1, "redeem": 0}
    later = [hoc.Rule("pay", 0.226, "not hit", 0.5), hoc.Rule("set hit", 2, None, "hit")]
    daily, listed = (
        hoc.price(
            hoc.Product([hoc.Rule(action, on, "worst < 0.8", amounts[action]), *later], initial=100), market, tol=5e-4
        )
        for on in ("daily", np.arange(1, 505) / 252)
    )
    assert abs(daily.price - listed.price) <= daily.error + listed.error


@pytest.mark.parametrize("watching", ["daily", "continuous"])
def test_a_smiles_expiry_an_hour_before_a_watched_notes_maturity(watching):
    market = hoc.Market(spot=[100, 100], vol=[0.25, issued.SMILES[1]], rate=0.04, dividend=0.015, correlation=0.35)
    terms = {"initial": [100, 86], "call_level": 1, "knock_in": 0.7, "knock_in_times": watching}
    on_time, late = (hoc.price(hoc.Autocallable([0.5, 1 + by], **terms), market) for by in (0, 1e-4))
    # The hour itself is worth a tenth of a basis point.
    assert late.route == "lattice" and abs(late.price - on_time.price) <= 3e-5 and late.error <= 1e-4


def test_a_dividend_days_before_a_watched_notes_maturity():
    dividends = [hoc.Dividends([0.25, 0.5, 0.998], cash=2), None]
    market = hoc.Market(spot=100, vol=[0.25, issued.SMILES[1]], rate=0.04, dividend=0.015, correlation=0.35)
    market, days = replace(market, discrete_dividends=dividends), np.arange(1, 255) / 254 * 1.0082
    daily, listed = (
        hoc.price(hoc.Autocallable([0.5, days[-1]], initial=[100, 86], knock_in=0.7, knock_in_times=times), market)
        for times in ("daily", days)
    )
    assert daily.route == "lattice" and abs(daily.price - listed.price) <= daily.error + listed.error


def test_a_smiles_short_expiries_leave_a_long_notes_watching_whole():
    """Its steps grow threefold at the first expiry. The listed days are watched one by one."""
    smile = hoc.Smile(np.repeat([1 / 12, 0.25, 0.5, 1, 2, 3], 3), [85, 100, 110] * 6, [0.3, 0.25, 0.23] * 6)
    market = hoc.Market(spot=100, vol=[smile, 0.3], correlation=0.8)
    daily, listed = (
        hoc.price(hoc.Autocallable(np.arange(1, 7) / 2, initial=100, knock_in=0.6, knock_in_times=times), market)
        for times in ("daily", np.arange(1, 757) / 252)
    )
    assert daily.route == "lattice" and abs(daily.price - listed.price) <= daily.error + listed.error


@pytest.mark.parametrize("hours", [0.01, 3])
def test_a_date_within_hours_with_a_spot_at_its_level(hours):
    """Asset 1 is at the level, and the other far above it."""
    soon = hours / 8760
    rules = [hoc.Rule("pay", soon, "worst >= 1", 0.5), hoc.Rule("pay", [1, 2], "worst >= 0", 0.1)]
    found = hoc.price(hoc.Product(rules, initial=[100, 70]), replace(CLOSE, rate=0, dividend=0), method="grid")
    assert abs(found.price - 0.2 - 0.5 * norm.cdf(-0.125 * soon**0.5)) <= found.error <= 1e-4


def test_cash_dividends_part_two_assets_that_move_as_one():
    dividends = [hoc.Dividends([0.47, 0.72], cash=1.2), hoc.Dividends([0.49, 0.74], cash=2.2)]
    market = hoc.Market(spot=[73.5, 74.7], vol=[0.31, 0.21], correlation=1, discrete_dividends=dividends)
    note = hoc.Autocallable([0.25, 0.5, 0.75], initial=100, knock_in=0.615, knock_in_times="daily").as_product()
    found, finer = (hoc.price(note, market, method="grid", tol=tol) for tol in (1e-4, 3e-5))
    assert found.route == "lattice" and abs(found.price - finer.price) <= found.error + finer.error


@pytest.mark.filterwarnings("ignore::gpu_hoc.GreeksWarning")
def test_gamma_of_two_assets_that_move_as_one_is_that_of_the_worse():
    terms = {"coupon": 0.02, "coupon_level": 0.82, "knock_in": 0.7, "knock_in_times": "daily"}
    note = hoc.Autocallable([0.02, 0.1], initial=100, **terms)
    market = hoc.Market(spot=[82, 92], vol=[0.33, 0.35], correlation=1)
    found, expected = (hoc.price(note, each, greeks=True) for each in (market, hoc.Market(spot=[82], vol=0.33)))
    assert found.route == "lattice"
    assert found.gamma == pytest.approx(np.pad(expected.gamma, (0, 1)), abs=0.02 * abs(expected.gamma.item()))


def test_three_assets_that_move_as_one_are_worth_their_worst():
    note = replace(NOTE, initial=100, times=[0.004, 0.5, 1, 1.5], payment_times=None)
    found = hoc.price(note, hoc.Market(spot=[100, 104, 110], vol=0.25, correlation=1), method="grid")
    expected = hoc.price(note, hoc.Market(spot=[100], vol=0.25))
    assert found.route == "lattice" and abs(found.price - expected.price) <= found.error + expected.error <= 2e-4
