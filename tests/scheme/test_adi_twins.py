"""The ADI kernel against its readable twin, on each back end."""

import numpy as np
import pytest

import gpu_hoc as hoc
from gpu_hoc.backends import launch
from gpu_hoc.backends.tasks import ADI_COST
from gpu_hoc.engine import choose_backend as choose
from gpu_hoc.engine.selfcheck import Kernel
from gpu_hoc.scheme.adi.program import Launch
from gpu_hoc.scheme.declarations import Run, Task

SMILE = hoc.Smile([0.5, 0.5, 0.5], [80, 100, 120], [0.3, 0.26, 0.24])
NOTE = {"times": [0.2, 0.4], "initial": 100, "knock_in": 0.8, "coupon": 0.03, "coupon_level": 0.9, "memory": True}
PUT = {"kind": "put", "strike": 100, "maturity": 0.4}
CONTRACTS = {
    "digital": lambda n: hoc.Digital(hoc.Basket([1.5, -0.3, -0.2][:n]), **PUT),
    "phoenix": lambda n: hoc.Autocallable(**NOTE, knock_in_times="daily", call_level=1),
    "callable": lambda n: hoc.Autocallable(**NOTE, knock_in_times=[0.1, 0.4], issuer_call=True),
    "ridge": lambda n: hoc.Option(hoc.Max(), **PUT, exercise=hoc.American(0.3), barrier=hoc.KnockIn(upper=125)),
    "rebate": lambda n: hoc.Option(
        hoc.Min(), **PUT, exercise=hoc.American(0.2), barrier=hoc.KnockOut(70, 130, rebate=1)
    ),
    "bermudan": lambda n: hoc.Option(
        hoc.Basket([1 / n] * n), **PUT, exercise=hoc.Bermudan([0.2]), barrier=hoc.KnockOut(upper=130, times="maturity")
    ),
}


def results(name, assets, greeks=False, **how):
    market = hoc.Market(
        spot=[100, 97, 102][:assets],
        vol=[SMILE, hoc.Curve([0.15, 1], [0.2, 0.25]), 0.3][:assets],
        rate=0.04,
        correlation=0.4,
        discrete_dividends=[hoc.Dividends([0.33], 1, 0.01), None, None][:assets],
        quanto=[hoc.Quanto(0.01, 0.1, 0.3), None, None][:assets],
    )
    found = hoc.price(CONTRACTS[name](assets), market, steps=1, tol=0.01, greeks=greeks, threads=1, **how)
    return np.hstack([found.price, *((found.delta, 100 * found.gamma.ravel()) if greeks else ())])


@pytest.mark.parametrize("name", CONTRACTS)
@pytest.mark.parametrize("assets", [1, 2, 3])
def test_the_twin_agrees(backend, name, assets):
    greeks = backend == "numpy" and assets < 3
    expected = results(name, assets, greeks, backend="numpy", solver="fused")
    np.testing.assert_allclose(
        results(name, assets, greeks, backend=backend, solver="csr"), expected, rtol=0, atol=1e-9
    )


@pytest.mark.gpu
@pytest.mark.parametrize("backend", ["cupy"], indirect=True)
@pytest.mark.parametrize("name", CONTRACTS)
def test_the_kernel_agrees_on_a_gpu(backend, name):
    for assets in (1, 2, 3):
        np.testing.assert_allclose(
            results(name, assets, True, backend=backend),
            results(name, assets, True, backend="numpy"),
            rtol=0,
            atol=1e-9,
        )


@pytest.mark.kernels
@pytest.mark.parametrize("sanitizer", ["address,undefined", "thread"])
def test_the_kernel_is_clean_and_right_in_the_emulator(standin, sanitizer, monkeypatch):
    monkeypatch.setattr(choose, "_check", choose.functools.cache(lambda device, kernel: None))
    standin.sanitizer, device = sanitizer, choose.choose_backend("cupy")
    device.limits = device.limits._replace(threads=32)
    for name, assets in [*((name, n) for name in CONTRACTS for n in (1, 2)), ("digital", 3), ("ridge", 3)]:
        expected = results(name, assets, backend="numpy")
        np.testing.assert_allclose(results(name, assets, backend="cupy"), expected, rtol=0, atol=1e-9, err_msg=name)
    assert {each.name for each in standin.launches} == {launch.kernel_name(n, Task.ADI) for n in (1, 2, 3)}
    assert {(each.shared > 0, each.team > 1) for each in standin.launches} >= {(1, 0), (0, 1)}


@pytest.mark.kernels
@pytest.mark.parametrize("sanitizer", ["address,undefined", "thread"])
def test_a_long_run_goes_on_from_launch_to_launch(standin, sanitizer, monkeypatch):
    """The turns end on dates and between them, and some have no step at all."""
    monkeypatch.setattr(choose, "_check", choose.functools.cache(lambda device, kernel: None))
    standin.sanitizer, device = sanitizer, choose.choose_backend("cupy")
    for name, assets, updates in [("phoenix", 1, 300), ("rebate", 1, 300), ("callable", 2, 1e4), ("ridge", 2, 2e4)]:
        device.limits, standin.launches = device.limits._replace(threads=32, updates=updates), []
        expected = results(name, assets, backend="numpy")
        np.testing.assert_allclose(results(name, assets, backend="cupy"), expected, rtol=0, atol=1e-9, err_msg=name)
        assert len(standin.launches) > 2 and not any(each.shared for each in standin.launches)


def test_shared_memory_is_for_runs_that_it_keeps_no_others_from():
    limits, run = launch.Limits(108, 160 << 10, 2 << 30), Run(0, 0, 5, 1, 2, 48, 48, 1, 0, 1, 0, 0, 0)
    few, many = (launch.adi_shape(Launch(2, np.tile(run, (n, 1)), None, 1, None), limits) for n in (100, 1000))
    assert few.shared_bytes > 100 << 10 and not many.shared_bytes and many.teams == 1000


@pytest.mark.parametrize("count", [5, 5000])
def test_no_turn_of_a_gpu_is_longer_than_its_bound(count):
    limits, rng = launch.Limits(108, 160 << 10, 2 << 30), np.random.default_rng(0)
    points = rng.integers(20, 600, count)
    runs = np.array([Run(0, 0, 5, 1, 2, own, own, 1, 0, 1, 0, 0, 0) for own in points], dtype=float)
    work = Launch(2, runs, None, 1, points**4 / 50)
    launches = list(launch.adi_launches(work, limits))
    assert sorted(np.concatenate([rows for rows, _, _ in launches])) == list(range(len(runs)))
    for rows, shape, turns in launches:
        costs = ADI_COST * work.updates[rows] / turns
        assert costs.max() <= shape.blocks * limits.updates and costs.sum() <= (1 + limits.processors) * limits.updates
        assert turns == 1 or (shape.teams == len(rows) and shape.work_size)


@pytest.mark.kernels
def test_the_first_use_check_takes_several_warps_several_blocks_and_several_turns(standin, monkeypatch):
    turns, in_turn = {1: 0, 2: 0, 3: 0}, Launch.in_turn

    def counted(work, turn, count):
        turns[work.dimensions] = max(turns[work.dimensions], count)
        return in_turn(work, turn, count)

    monkeypatch.setattr(Launch, "in_turn", counted)
    choose.choose_backend("cupy", [Kernel(1, Task.ADI)])
    device = choose.choose_backend("cupy", [Kernel(2, Task.ADI)])
    assert max(each.threads for each in standin.launches) > 32
    choose.choose_backend("cupy", [Kernel(3, Task.ADI)])
    assert any(each.team > 1 and each.threads == device.limits.threads for each in standin.launches)
    assert all(1 < count < 10 for count in turns.values()), turns
