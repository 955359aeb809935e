"""The compiled frames and the compiled European route, against their twins in the general engine."""

import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest

import gpu_hoc as hoc
from gpu_hoc.backends import host
from gpu_hoc.engine import runner
from gpu_hoc.engine.batch import flatten
from gpu_hoc.engine.flat.frame import choose_frame, frame_in_numpy, truncation_budget
from gpu_hoc.engine.flat.problem import Problem
from gpu_hoc.engine.result import fields_of
from gpu_hoc.engine.settings import Settings
from references import Terms, european, random_terms

KINDS = [("basket", 1), ("max", 1), *((payoff, n) for payoff in ("basket", "spread", "max", "min") for n in (2, 3))]


def objects(contracts, exercise="european"):
    def column(name):
        return np.array([getattr(terms, name) for terms in contracts])

    payoff = {"basket": hoc.Basket(column("weights")), "max": hoc.Max(), "min": hoc.Min()}[contracts[0].payoff]
    market = {name: column(name) for name in ("spot", "vol", "rate", "dividend")}
    return (
        hoc.Option(payoff, column("kind"), strike=column("strike"), maturity=column("maturity"), exercise=exercise),
        hoc.Market(**market, correlation_matrix=column("matrix")),
    )


def drawn(payoff, assets, count, hard=False):
    rng = np.random.default_rng(assets)
    return [random_terms(rng, payoff, assets, hard and n % 2) for n in range(count)]


@pytest.fixture
def left(monkeypatch):
    """The sizes of the chunks that reach the general engine."""
    sizes, real = [], runner.flat._priced
    monkeypatch.setattr(runner.flat, "_priced", lambda rows, *rest: sizes.append(len(rows)) or real(rows, *rest))
    return sizes


@pytest.mark.parametrize("exercise", ["european", "american"])
@pytest.mark.parametrize(("payoff", "assets"), KINDS)
def test_frames_agree_with_numpy(payoff, assets, exercise):
    contracts = [t for t in drawn(payoff, assets, 300, hard=True) if np.linalg.eigvalsh(t.matrix)[0] > 1e-6]
    problem = Problem.of(flatten(*objects(contracts, exercise))[0])[0]
    for tol in (1e-4, 1e-8):
        compiled, twin = choose_frame(problem, False, tol), frame_in_numpy(problem, False, truncation_budget(tol))
        for name in ("loadings", "rotation", "spacing", "radius"):
            np.testing.assert_allclose(getattr(compiled, name), getattr(twin, name), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("vol", [[0.3, 0.3, 0.3], [0, 0.2, 0.2], [0, 0, 0], [1e-9, 5, 1e-160], [1e-155] * 3])
@pytest.mark.parametrize("payoff", [hoc.Basket([1, -1, 0]), hoc.Max()], ids=["basket", "max"])
def test_degenerate_frames_still_give_the_covariance(payoff, vol):
    market = hoc.Market(spot=1, vol=vol, correlation=[-0.5, 0, 1e-200, 0.3, 1])
    problem = Problem.of(flatten(hoc.Option(payoff, "put", strike=1, maturity=1), market)[0])[0]
    frame, slack = choose_frame(problem, False, 1e-5), 1e-14 * max(vol) ** 2 + 1e-320
    np.testing.assert_allclose(frame.loadings @ frame.loadings.swapaxes(1, 2), problem.covariance, rtol=0, atol=slack)
    np.testing.assert_allclose(frame.rotation @ frame.rotation.swapaxes(1, 2), [np.eye(3)] * 5, atol=1e-14)
    assert (frame.spacing > 0).all() and np.isfinite(frame.radius).all()


@pytest.mark.parametrize("settings", [{}, {"greeks": True}, {"tol": 1e-2}], ids=["price", "greeks", "loose"])
@pytest.mark.parametrize(("payoff", "assets"), KINDS)
def test_results_agree_with_the_general_engine(payoff, assets, settings, monkeypatch, left):
    contracts = drawn(payoff, assets, 60 if assets < 3 else 6, hard=assets < 3 and "greeks" not in settings)
    compiled = hoc.price(*objects(contracts), backend="numpy", **settings)
    assert sum(left) <= len(contracts) // 3
    monkeypatch.setattr(runner, "price_compiled", lambda *arguments: 0)
    twin = hoc.price(*objects(contracts), backend="numpy", **settings)
    for name, values in fields_of(twin).items():
        np.testing.assert_allclose(fields_of(compiled)[name], values, rtol=1e-9, atol=1e-10, err_msg=name)


@pytest.mark.parametrize("width", [2, 4])
def test_narrower_vector_builds_agree(width, monkeypatch):
    if width >= host.widest()[0]:
        pytest.skip("this is the processor's own width, or wider")
    batches = [objects(drawn(payoff, assets, 3)) for payoff, assets in KINDS]
    expected = [hoc.price(*batch, backend="numpy", greeks=True) for batch in batches]
    monkeypatch.setattr(host, "widest", lambda: (width, host.load(width)))
    for batch, wide in zip(batches, expected, strict=True):
        found = hoc.price(*batch, backend="numpy", greeks=True)
        np.testing.assert_allclose(found.price, wide.price, rtol=0, atol=1e-10)
        np.testing.assert_allclose(found.gamma, wide.gamma, rtol=0, atol=1e-10)


def test_unusual_contracts_go_to_the_general_engine_and_keep_their_places(left):
    unusual = {1: {"vol": (0, 0)}, 3: {"spot": (0, 0)}, 4: {"maturity": 0, "strike": 12}}
    contracts = [Terms(strike=9 + n / 3).but(**unusual.get(n, {})) for n in range(6)]
    result = hoc.price(*objects(contracts), backend="numpy", threads=1)
    assert left == [3] and result.converged.all()
    np.testing.assert_allclose(result.price, [european(terms) for terms in contracts], rtol=0, atol=1e-5)


def test_threads_and_turns_change_no_bit(monkeypatch):
    batch = flatten(*objects(drawn("spread", 2, 200)))[0]

    def priced(threads):
        settings, steps = Settings(backend="numpy", greeks=True, threads=threads), []
        return runner.price_batch(batch, settings, steps.append).columns, steps

    expected = priced(1)[0]
    monkeypatch.setitem(host._EUROPEAN_LIMITS, "turn", 0)
    found, steps = priced(5)
    assert sum(steps) == 200 and len(steps) >= 40
    for name, values in expected.items():
        np.testing.assert_array_equal(found[name], values)


def test_any_layout_in_memory_is_read_alike():
    batch, settings = flatten(*objects(drawn("basket", 2, 5)))[0], Settings(backend="numpy")
    awkward = replace(
        batch,
        sign=batch.sign.astype(np.int8),
        strike=np.frombuffer(b"." + batch.strike.tobytes(), offset=1),
        rate=batch.rate.astype(">f8"),
        spot=np.asfortranarray(batch.spot),
        vol=batch.vol[::-1, ::-1].copy()[::-1, ::-1],
    )
    found, expected = (runner.price_batch(b, settings, int).columns["price"] for b in (awkward, batch))
    np.testing.assert_array_equal(found, expected)


def test_ctrl_c_stops_a_batch_that_would_take_many_minutes():
    script = (
        "import numpy as np, gpu_hoc as hoc\n"
        "option = hoc.Option(hoc.Max(), 'put', strike=np.linspace(1, 2, 1_000_000), maturity=1)\n"
        "market = hoc.Market(spot=1, vol=[0.2, 0.3, 0.4], correlation=0.3)\n"
        "price = hoc.price\n"
        "print(flush=True)\n"
        "price(option, market, backend='numpy', threads=2)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            time.sleep(0.5)
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=30)[1]
        finally:
            process.kill()
