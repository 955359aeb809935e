"""gpu-hoc against itself: solvers, Greeks, latency, the core's peak, batch sizes and a GPU."""

import math
import os
import subprocess
import sys
import tempfile
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

import gpu_hoc as hoc
import gpu_notes
import notes
from gpu_hoc.backends import host
from gpu_hoc.engine.batch import flatten
from gpu_hoc.engine.flat import frame, schedule
from gpu_hoc.engine.flat.problem import Problem
from gpu_hoc.engine.runner import engine_for
from gpu_hoc.engine.settings import Settings
from gpu_hoc.scheme.adi.axis import Axis
from gpu_hoc.scheme.adi.program import decoded
from gpu_hoc.scheme.declarations import Keep, Mesh, Period
from references import Terms, random_terms
from smiles import shifted_smile
from workloads import (
    AMERICAN,
    PUT,
    THREE,
    THREE_ASSETS,
    UNRELATED,
    Workload,
    best_time,
    duration,
    one_asset_puts,
    table,
    timings,
)

# An American node of two assets: 3 for the filter on one axis, 4 on the other, 13 for the exercise.
FLOPS_A_NODE = 20
# By the number of assets: 9 for each tridiagonal solve, 2 for each sum of two, and the rest for the mixed terms.
ADI_FLOPS = {2: 6 * 9 + 2 * 2 + 34, 3: 9 * 9 + 3 * 2 + 72}
PEAK_MEMORY = "int(re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1]) / 1024"


def in_new_process(code):
    """The numbers that the code prints."""
    return [float(word) for word in subprocess.check_output([sys.executable, "-c", code], text=True).split()]


def _greeks_workloads():
    """Each with its name and its number of repeats."""
    yield "European sweep", PUT, 15
    yield "One European", Terms(), 500
    yield "Three-asset sweep", THREE_ASSETS, 15
    yield "American sweep", AMERICAN, 8
    yield "One three-asset American", Workload("", [THREE.but(correlation=(0.3,) * 3, exercise="american")], 1e-4), 3
    yield "300 one-asset Americans", Workload("", one_asset_puts(), 1e-5), 3
    for rho in (1, -1, -0.9995):
        strikes = [Terms(correlation=(rho,), strike=strike) for strike in np.linspace(8, 12, 500)]
        yield f"500 European strikes at ρ = {rho}", Workload("", strikes, 1e-6), 10
    for payoff, rho in (("basket", -0.5), ("basket", 0.9999), ("max", -0.5), ("min", 1), ("max", 0.9999)):
        yield f"One three-asset European {payoff} at ρ = {rho}", THREE.but(payoff=payoff, correlation=(rho,) * 3), 10
    whole = [Terms(correlation=(rho,), exercise="american") for rho in np.linspace(-1, 1, 101)]
    yield "American sweep from -1 to 1", Workload("", whole, 1e-5), 8
    for rho in (0, *(side * size for side in (1, -1) for size in (0.5, 0.9, 0.99, 0.999, 0.9999, 1))):
        yield f"One American at ρ = {rho}", Terms(correlation=(rho,), exercise="american"), 20
    # At -1 the basket is hardly ever worth less than 9, so that strike lies on a fold of the payoff.
    for rho, low, high in ((1, 9.6, 10.1), (-1, 9.6, 10.1), (1, 9, 10.5), (-1, 9, 10.5)):
        strikes = [Terms(correlation=(rho,), strike=k, exercise="american") for k in np.linspace(low, high, 25)]
        yield f"25 American strikes from {low} to {high} at ρ = {rho}", Workload("", strikes, 1e-5), 6
    for rho in (0.5, 0.9, 1):
        yield f"One American put on the maximum at ρ = {rho}", Terms("max", correlation=(rho,), exercise="american"), 2


def _timed(workload, **settings):
    """A batch, or one contract as a user would give it."""
    if isinstance(workload, Workload):
        return workload.call(**settings)
    return partial(hoc.price, *workload.objects(), backend="numpy", threads=1, **settings)


def _random_americans():
    """The spread of the cost over contracts without a ridge, each priced alone."""
    rng = np.random.default_rng(0)
    families = (
        ("at correlations within ±0.95", 2, None),
        ("at correlations of ±0.999 or ±1", 2, (-1, -0.999, 0.999, 1)),
        ("on three assets", 3, None),
    )
    for name, assets, correlations in families:
        times = []
        for payoff in ("basket", "spread", "max", "min") * 50:
            terms = random_terms(rng, payoff, assets).but(exercise="american")
            terms = terms.but(kind={"max": "call", "min": "put"}.get(payoff, terms.kind))
            terms = terms.but(correlation=(rng.choice(correlations),)) if correlations else terms
            times.append(best_time(_timed(terms, greeks=True), _timed(terms), repeats=2))
        greeks, price = np.transpose(times)
        yield f"200 random Americans {name}: a price", _spread(price, duration)
        costs = _spread(greeks / price, "{:.1f}".format)
        yield "The same: all Greeks over the price", f"{costs}; {np.mean(greeks <= 4 * price):.1%} within 4"


def _spread(values, shown):
    return "median {}, nine in ten within {}, at most {}".format(*map(shown, np.quantile(values, [0.5, 0.9, 1])))


def ratios():
    option, market = Terms(correlation=(0.8,)).objects()

    def grid(solver):
        return lambda: hoc.price(option, market, backend="numpy", solver=solver, axes="assets", points=128, threads=1)

    pairs = {"Asset axes, 128² grid: csr over fused": (grid("csr"), grid("fused"), 3)}
    for name, workload, repeats in _greeks_workloads():
        pairs[f"{name}: all Greeks over the price"] = (_timed(workload, greeks=True), _timed(workload), repeats)
    for name, (slow, fast, repeats) in pairs.items():
        one, other = best_time(slow, fast, repeats=repeats)
        yield name, f"{one / other:.2f} ({duration(one)} / {duration(other)})"

    yield from _random_americans()
    times = timings(lambda: hoc.price(option, market, backend="numpy"), repeats=2000)[:, 0]
    yield ("One European price, warm: least and median", f"{duration(min(times))}, {duration(np.median(times))}")
    # An installed package has its bytecode cached; the first run here writes it.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    clock = "import time, numpy; t = time.perf_counter(); import gpu_hoc; gpu_hoc.price; print(time.perf_counter() - t)"
    yield ("Importing gpu_hoc and its engine, after NumPy", duration(min(in_new_process(clock)[0] for _ in range(7))))
    yield from _share_of_peak()


def march(backend, count, level):
    """One fused launch of American puts, and its node updates."""
    problem = Problem.of(flatten(*Terms(exercise="american").objects())[0])[0]
    contracts = np.repeat(frame.records(problem, frame.choose_frame(problem, False, 1e-5)), count, axis=0)
    stages, engine = (
        schedule.adaptive(schedule.Timeline.of(problem), level, 4.5, 4),
        engine_for(Settings(backend=backend), 2),
    )
    return lambda: engine.at_spot(contracts, stages, False), count * sum(s.steps * s.points**2 for s in stages)


def peak():
    """Of one core, in flops a second."""
    with tempfile.TemporaryDirectory() as folder:
        program, source = Path(folder, "peak"), Path(__file__).with_name("peak.cpp")
        flags = ["-O3", "-march=native", f"-DWIDTH={host.widest()[0]}"]
        subprocess.run([os.environ.get("CXX", "g++"), *flags, source, "-o", program], check=True)
        return max(float(subprocess.check_output(program).split()[0]) for _ in range(30))


def adi_marches(call):
    """The launches of the ADI kernel that a call makes, and their node updates."""
    with mock.patch.object(host, "run_adi", side_effect=host.run_adi) as kernel:
        call()
    launches, updates = [each.args for each in kernel.call_args_list], 0
    for program, run in ((work.table, run) for _, work, _ in launches for run in work.each_run()):
        nodes = {}  # along each axis, of a whole state and of a claim
        for step in decoded(program, run):
            if isinstance(step, Mesh):
                nodes[step.axis] = [last - first + 1 for first, last in Axis(step, run.level).ranges]
            elif isinstance(step, Keep):
                live = step
            elif isinstance(step, Period):
                updates += math.ceil(step.steps * run.steps) * np.prod([*nodes.values()], axis=0) @ live
    return lambda: [host.run_adi(*each) for each in launches], updates


def _share_of_peak():
    smiles = hoc.Market(spot=100, vol=[shifted_smile(100, 50, 0.18), shifted_smile(100, 30, 0.24)], correlation=0.5)
    put = hoc.Option(hoc.Basket([0.5, 0.5]), "put", strike=100, maturity=1)
    marches = {
        "American march at h = 1/12": (*march("numpy", 1, 12), FLOPS_A_NODE),
        "ADI march under two smiles": (*adi_marches(lambda: hoc.price(put, smiles, backend="numpy")), ADI_FLOPS[2]),
        **{
            f"ADI march of the note on {n} assets": (*adi_marches(partial(notes.price, n)), ADI_FLOPS[n])
            for n in (2, 3)
        },
    }
    most = peak()
    for name, (call, updates, flops) in marches.items():
        rate = updates / best_time(call, repeats=30)[0]
        share = f"{flops * rate / most:.0%} of {most / 1e9:.0f} GFlop/s"
        yield f"{name}, set-up included", f"{rate / 1e9:.2f}e9 node updates a second, {share}"


def batches():
    for count in (1, 10, 100, 1000, 10_000, 100_000):
        seconds, memory = in_new_process(
            "import re, timeit, numpy as np, gpu_hoc as hoc\n"
            "option = hoc.Option(hoc.Basket([0.35, 0.65]), 'put', strike=10, maturity=1)\n"
            f"market = hoc.Market(spot=10, vol=[0.25, 0.35], rate=0.05, correlation=np.linspace(-0.9, 0.9, {count}))\n"
            "call = lambda: hoc.price(option, market, backend='numpy', threads=1)\n"
            f"print(min(timeit.repeat(call, number=1, repeat={min(300, 3 + 30_000 // count)})), {PEAK_MEMORY})"
        )
        yield f"{count:,}", f"{count / seconds:,.0f}", f"{memory:.0f} MB"


def run():
    warnings.simplefilter("ignore", hoc.GreeksWarning)
    table("Costs", ("Measure", "Result"), ratios())
    table("Batches of the paper's put, on one core", ("Contracts", "Prices a second", "Peak memory"), batches())


def on_gpu():
    """price() returns host arrays, so each timing ends synchronised; the first call is the warm-up."""
    try:
        backend = engine_for(Settings(backend="cupy"), 2).backend
    except hoc.BackendError as error:
        print(f"\nNo GPU figures: {error}")
        return

    def rows():
        for workload in (PUT, UNRELATED, AMERICAN, THREE_ASSETS):
            # The last is large enough to fill the device.
            for copies, solver in ((1, "csr"), (1, "fused"), (100, "fused")):
                many = replace(workload, contracts=workload.contracts[:: 10 if solver == "csr" else 1] * copies)
                gpu, cpu = (many.call(backend=name, solver=solver, threads=None) for name in ("cupy", "numpy"))
                gap = np.abs(gpu().price - cpu().price).max() / max(terms.scale for terms in many.contracts)
                times = best_time(gpu, cpu, repeats=1 if solver == "csr" else 3) / len(many.contracts)
                figures = f"{gap:.0e}", *map(duration, times), f"{times[1] / times[0]:.1f}"
                yield workload.name, f"{len(many.contracts):,}", solver, *figures
        for name, (make, count) in gpu_notes.BATCHES.items():
            gpu, cpu = (partial(make(count), backend=each) for each in ("cupy", "numpy"))
            found, expected = (each.value if name == gpu_notes.RISK else each.price for each in (gpu(), cpu()))
            gap, times = np.abs(found - expected).max() / np.abs(expected).max(), best_time(gpu, cpu, repeats=1) / count
            yield name, f"{count:,}", "fused", f"{gap:.0e}", *map(duration, times), f"{times[1] / times[0]:.1f}"

    header = ("Workload", "Contracts", "Solver", "Gap over the scale", "GPU, a price", "All CPU cores", "Ratio")
    table(backend.describe(), header, rows())
    call, updates = march("cupy", 1000, 12)
    print(f"\nAmerican march: {FLOPS_A_NODE * updates / best_time(call)[0] / 1e9:.0f} GFlop/s")
