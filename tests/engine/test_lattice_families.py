"""Contracts that share the lattice's grids get what each would get alone."""

import gc
import weakref
from dataclasses import replace

import numpy as np
import pytest

import gpu_hoc as hoc
import issued
import relatives
from gpu_hoc.backends import host
from gpu_hoc.backends.cupy_backend import CupyBackend
from gpu_hoc.backends.lattice_launch import in_groups
from gpu_hoc.backends.numpy_backend import NumpyBackend
from gpu_hoc.engine import routes
from gpu_hoc.engine.batch import flatten
from gpu_hoc.engine.lattice import marches, rows
from gpu_hoc.engine.lattice.directions import directions_for, kinds_of_directions
from gpu_hoc.engine.lattice.rounding import rounded_correlations
from gpu_hoc.engine.runner import price_batch
from gpu_hoc.engine.settings import Settings
from gpu_hoc.scheme import lattice
from gpu_hoc.scheme.arrays import ThreadBudget

pytestmark = pytest.mark.filterwarnings("ignore::gpu_hoc.InputWarning")
IN_FULL = {"greeks": True, "chances": True}


def notes(count, assets=2, correlations=(0.82, 0.87)):
    rng = np.random.default_rng(0)
    levels = {"knock_in": rng.uniform(0.6, 0.7, count), "call_level": 1, "knock_in_times": "maturity"}
    spots, correlation = rng.uniform(90, 110, (count, assets)), rng.uniform(*correlations, count)
    market = hoc.Market(spot=spots, vol=[0.2, 0.3, 0.25][:assets], correlation=correlation)
    return hoc.Autocallable([0.25, 0.5, 1], initial=100, coupon=0.02, **levels), market


@pytest.mark.parametrize(
    ("kind", "seed", "how"),
    [
        ("two assets", 3, IN_FULL),
        ("two assets", 6, {}),
        ("two assets", 7, IN_FULL),
        ("three assets", 1, {}),
        ("smiles", 8, {"greeks": True}),
        ("cash dividends", 5, {}),
        ("rules", 1, {"greeks": True}),
        ("rules", 3, {}),
        ("options", 0, {}),
        ("options", 1, {"greeks": True}),
        ("options", 4, {}),
    ],
)
def test_each_gets_what_it_would_alone(kind, seed, how, monkeypatch):
    monkeypatch.setattr(routes, "_LOOSELY_CORRELATED", -1)
    gaps = relatives.gaps(kind, seed, (3, 11), tol=3e-3, **how)
    assert len(gaps) == 2 and gaps.max() < 1e-10


def test_contracts_that_part_on_their_filters_and_their_last_grid_share_one_plan(monkeypatch):
    made, grids, marched, run = [], rows.Grids, [], host.run_lattice
    monkeypatch.setattr(rows, "Grids", lambda *given: made.append(grids(*given)) or made[-1])
    monkeypatch.setattr(host, "run_lattice", lambda *given: marched.append(given[1].marches) or run(*given))
    note, market = notes(60)
    found = hoc.price(note, market, threads=1)
    assert len(made) == 1 and sum(marched) % 60 and len(marched) > len(made[0]._plans)
    for row in (*found.error.argsort()[[0, -1]], *market.correlation.argsort()[[0, -1]]):
        own = replace(market, spot=market.spot[row], correlation=market.correlation[row])
        alone = hoc.price(replace(note, knock_in=note.knock_in[row]), own)
        assert (found.price[row], found.error[row]) == pytest.approx((alone.price, alone.error), rel=0, abs=1e-12)


def test_a_cash_dividend_keeps_different_spots_apart():
    (note, market), paying = notes(2), hoc.Dividends([0.4], cash=4)
    market = replace(market, discrete_dividends=paying, correlation=0.85)
    alone = hoc.price(replace(note, knock_in=note.knock_in[1]), replace(market, spot=market.spot[1]), tol=1e-3)
    assert hoc.price(note, market, tol=1e-3).price[1] == pytest.approx(alone.price, rel=0, abs=1e-12)


def test_progress_moves_within_a_family_and_its_turns_change_no_price(monkeypatch):
    batch, settings, steps = flatten(*notes(30))[0], Settings(tol=1e-2, threads=1), []
    whole = price_batch(batch, settings, int).columns["price"]
    monkeypatch.setattr(marches, "_NUMBERS_A_TURN", 5000)
    np.testing.assert_allclose(price_batch(batch, settings, steps.append).columns["price"], whole, rtol=0, atol=1e-12)
    assert sum(steps) == 30 and 1 < max(steps) < 15


def test_threads_share_a_familys_marches_and_change_no_digit(monkeypatch):
    monkeypatch.setattr(host, "_WORTH_A_HELPER", 0)
    programs = rows.coarsest_programs(flatten(*notes(40, 3, (0.85, 0.87)))[0], 1e-4)
    alone, shared = (NumpyBackend().lattice(programs, ThreadBudget(idle=idle)) for idle in (0, 3))
    assert all(map(np.array_equal, alone, shared)) and len(np.unique(alone[0], axis=0)) == programs[0].marches > 1


@pytest.mark.parametrize("solver", ["fused", "csr"])
def test_every_back_end_and_solver_marches_a_family(backend, solver):
    found = hoc.price(*notes(3), tol=0.01, backend=backend, solver=solver)
    np.testing.assert_allclose(found.price, hoc.price(*notes(3), tol=0.01, backend="numpy").price, rtol=0, atol=1e-10)


@pytest.mark.kernels
def test_a_family_is_cut_to_fit_a_cards_memory(standin):
    programs, device = (
        rows.coarsest_programs(flatten(*notes(5, correlations=(0.85, 0.85)))[0], 1e-2, slopes=False),
        CupyBackend(0),
    )
    device.limits = device.limits._replace(threads=32, work_bytes=2 * programs[0].bytes_needed + 20_000)
    assert {each.marches for some in in_groups(programs, device.limits) for each in some} == {1, 2}
    (found,), (expected,) = (own.lattice(programs, ThreadBudget()) for own in (device, NumpyBackend()))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


def test_the_csr_solver_lets_go_of_each_marchs_grids(monkeypatch):
    twins, twin = weakref.WeakSet(), lattice._Twin
    monkeypatch.setattr(lattice, "_Twin", lambda *given: (twins.add(made := twin(*given)), made)[1])
    (program,) = rows.coarsest_programs(flatten(*notes(3, correlations=(0.85, 0.85)))[0], 1e-2, slopes=False)
    gc.disable()
    try:
        assert len(lattice.march(NumpyBackend(), program, ThreadBudget())) == 3 and not twins
    finally:
        gc.enable()


@pytest.mark.parametrize("assets", [2, 3])
def test_rounding_moves_no_deviation_by_a_quarter(assets):
    rng = np.random.default_rng(assets)
    exact = np.array([issued.any_correlation(rng, reach=4)[:assets, :assets] for _ in range(2000)])
    ratios = np.linalg.eigvals(np.linalg.solve(rounded_correlations(exact), exact)).real ** 0.5
    assert 0.8 < ratios.min() < 0.9 and ratios.max() < 1.25


def test_rounding_keeps_a_singular_matrix():
    exact = np.array([np.ones((3, 3)), [[1, 0.6, 0.8], [0.6, 1, 0], [0.8, 0, 1]], [[1, -1, 0], [-1, 1, 0], [0, 0, 1]]])
    np.testing.assert_allclose(rounded_correlations(exact), exact, rtol=0, atol=1e-7)


def test_matrices_of_one_kind_have_the_same_directions():
    rng = np.random.default_rng(0)
    matrices = np.array([issued.correlation(rng, 3) for _ in range(100)])
    pairs = {
        (kind, directions_for(own).tobytes()) for kind, own in zip(kinds_of_directions(matrices), matrices, strict=True)
    }
    assert 3 < len(pairs) == len(dict(pairs)) == len(set(dict(pairs).values())) < 50
