"""What a new payoff, event or market can count on: routes, periods and the shared declarations."""

import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import gpu_hoc as hoc
from gpu_hoc.backends.calls import pack
from gpu_hoc.engine import routes
from gpu_hoc.engine.batch import flatten
from gpu_hoc.engine.choose_backend import choose_backend
from gpu_hoc.engine.flat import schedule
from gpu_hoc.engine.flat.frame import choose_frame, records
from gpu_hoc.engine.flat.market import Flat
from gpu_hoc.engine.flat.plan import Plan
from gpu_hoc.engine.flat.problem import Problem
from gpu_hoc.engine.flat.tolerance import solve_to_tolerance
from gpu_hoc.engine.runner import engine_for, price_batch
from gpu_hoc.engine.settings import Settings
from gpu_hoc.scheme import csr_march, declarations, events
from gpu_hoc.scheme.arrays import ThreadBudget
from gpu_hoc.scheme.declarations import FrameCall, Task
from gpu_hoc.scheme.payoff import SUM, Payoff, Ramp
from grids import ONE, TWO
from references import black

ROOT = Path(__file__).parents[2]


def batch_of(terms):
    return flatten(*terms.objects())[0]


def problem_of(terms):
    return Problem.of(batch_of(terms))[0]


class Barrier(events.ExerciseDate):
    name = "a barrier"


class Step(Ramp):
    name = "digital"


@pytest.mark.parametrize(
    ("terms", "settings", "route"),
    [
        (TWO, {}, routes.COMPILED_EUROPEAN),
        (TWO, {"solver": "csr"}, routes.PRINCIPAL_AXES),
        (TWO, {"points": 9}, routes.PRINCIPAL_AXES),
        (TWO, {"axes": "assets"}, routes.ASSET_AXES),
        (TWO.but(exercise="american"), {}, routes.PRINCIPAL_AXES),
        (TWO.but(exercise=hoc.Bermudan([0.5])), {}, routes.PRINCIPAL_AXES),
    ],
)
def test_the_route(terms, settings, route):
    assert terms.price(backend="numpy", tol=1e-3, **settings).route == route.name


@pytest.mark.parametrize("axes", ["auto", "assets"])
def test_what_no_route_claims_is_refused_by_name(axes):
    settings, batch = Settings(backend="numpy", axes=axes), batch_of(TWO)
    with pytest.raises(hoc.InputError, match="cannot price a barrier"):
        price_batch(replace(batch, events=(Barrier(0.5),)), settings, int)
    with pytest.raises(hoc.InputError, match="cannot price digital"):
        price_batch(replace(batch, payoff=Payoff(SUM, Step())), settings, int)


def test_a_route_goes_by_what_a_market_is():
    option, flat = TWO.but(exercise="american").objects()
    typed = {
        "rate": hoc.Curve([0.5, 1, 3], [flat.rate, flat.rate, 0.09]),
        "vol": [hoc.Curve([5], [flat.vol[0]]), hoc.Smile([1, 1], [9, 11], [flat.vol[1]] * 2)],
        "discrete_dividends": [hoc.Dividends([1.01], 1), None],
    }
    plain, found = (hoc.price(option, market, greeks=True) for market in (flat, replace(flat, **typed)))
    assert found.route == "principal axes" and (found.price, found.rho) == (plain.price, plain.rho)
    lives = replace(option, maturity=[1, 1.5])
    assert hoc.price(lives, replace(flat, **typed), tol=1e-3).route.tolist() == ["principal axes", "ADI"]


def test_the_route_is_the_one_that_priced_each_row():
    put = hoc.Option(hoc.Basket([1]), "put", strike=100, maturity=1, exercise="american")
    market = hoc.Market(spot=100, vol=0.2, rate=hoc.Curve([0.5, 1], [0.02, 0.03]))
    assert [hoc.price(put, market, greeks=greeks).route for greeks in (False, True)] == ["variance clock", "ADI"]
    european = hoc.price(replace(put, exercise="european"), hoc.Market(spot=100, vol=[[0.2], [0]]), backend="numpy")
    assert european.route.tolist() == ["compiled European", "principal axes"]


def test_an_unknown_payoff_is_no_minimum():
    option, market = TWO.objects()
    object.__setattr__(option, "payoff", "median")
    with pytest.raises(hoc.InputError, match="payoff is 'median'"):
        hoc.price(option, market)


@pytest.mark.parametrize("field", ["underlying", "shape", "event"])
def test_an_unknown_code_gives_no_number(field, backend):
    problem, chosen = problem_of(TWO), choose_backend(backend)
    contracts = records(problem, choose_frame(problem, False, 1e-2))
    stages = schedule.fixed(schedule.Timeline.of(problem), 4, 9, None)
    if field == "event":
        stages, tasks = [stages[0]._replace(event=7)], [Task.MARCH_PRINCIPAL_AXES]
    else:
        contracts[field], tasks = 7, [Task.MARCH_PRINCIPAL_AXES, Task.TRANSPOSED]
    with chosen.activate():
        assert all(np.isnan(chosen.fused(task, contracts, 2, stages, 1, ThreadBudget())).all() for task in tasks)
    with pytest.raises((ValueError, KeyError), match="7"):
        csr_march.march(choose_backend("numpy"), contracts, 2, False, stages, 1, ThreadBudget())


class LateInterest(Flat):
    """All of the life's interest accrues in its second half."""

    changes = (0.5,)

    def interest(self, start, end):
        return self.life_interest * 2 * (np.maximum(end, 0.5) - np.maximum(start, 0.5))


@pytest.mark.parametrize("solver", ["csr", "fused"])
def test_the_engine_follows_a_market_that_changes(solver):
    terms = ONE.but(rate=0.1, dividend=(0,), exercise=hoc.Bermudan([0.75]))
    problem, unit = Problem.of(batch_of(terms))
    problem = replace(problem, market=LateInterest(**vars(problem.market)))
    engine = engine_for(Settings(backend="numpy", solver=solver), 1)
    value = solve_to_tolerance(problem, Plan.first(problem, False, 1e-5), engine, 1e-5).results[0, 0] * unit[0]

    z, deviation = np.linspace(-9, 9, 40_001), 0.3 * 0.75**0.5
    spot = 9.5 * np.exp(0.05 + deviation * z - deviation**2 / 2)
    best = np.maximum(10 - spot, np.exp(-0.05) * black(spot * np.exp(0.05), 10, 0.15, -1))
    assert value == pytest.approx(np.exp(-0.05) * np.average(best, weights=np.exp(-z * z / 2)), abs=1e-5)
    assert abs(value - terms.price().price) > 0.01


def test_a_call_is_filled_by_name():
    numbers, places = {"underlying": 1, "shape": 0, "early": 1, "budget": 0.5}, {"radius": (0, 0, 8, 1, 2, 3)}
    call = FrameCall.from_buffer_copy(pack(FrameCall, places, dict(reversed(numbers.items()))))
    assert (call.radius.address, call.radius.stride[2], call.budget, call.underlying) == (8, 3, 0.5, 1)
    with pytest.raises(KeyError, match="no field radios"):
        pack(FrameCall, {"radios": (0, 0, 8, 1, 2, 3)}, numbers)


@pytest.mark.parametrize(
    ("path", "old", "new"),
    [
        ("gpu_hoc/scheme/declarations.py", "cega theta rho", "cega rho theta"),
        ("kernels/grid.cuh", "value > 0", "value > 1"),
    ],
)
def test_a_stale_library_is_refused(tmp_path, path, old, new):
    shutil.copytree(Path(hoc.__file__).parent, tmp_path / "gpu_hoc", ignore=shutil.ignore_patterns("kernels"))
    shutil.copytree(declarations.kernel_folder(), tmp_path / "kernels")

    def sweep(*flags):
        command = [sys.executable, "-m", "gpu_hoc", "sweep", "--count", "1", "--backend", "numpy", *flags]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    assert "numpy/fused" in sweep().stderr
    text = (tmp_path / path).read_text()
    assert old in text
    (tmp_path / path).write_text(text.replace(old, new))
    assert "built from other sources" in (done := sweep()).stderr and "numpy/csr" in done.stderr
    assert sweep("--solver", "fused").returncode == 2
