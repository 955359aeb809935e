"""A three-year step-down note with six dates and a daily knock-in, beside a compiled Monte Carlo."""

import subprocess
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

import gpu_hoc as hoc
from workloads import best_time, duration, table

RATE, CORRELATION, KNOCK_IN, COUPON, VOLS, TOL = 0.03, 0.5, 0.6, 0.04, (0.25, 0.3, 0.28), 1e-4
# The simulation's time is in proportion to its paths, so it runs this many, a few times.
PATHS, REPEATS = 1_000_000, 3
HEADER = (
    "Assets",
    "Our price",
    "Its error",
    "Our time",
    "Simulated",
    "Paths needed",
    "Their time",
    "Ratio",
    "All Greeks, in prices",
    "Memory",
)


def price(assets, **how):
    dates = np.arange(1, 7)
    note = hoc.Autocallable(
        dates / 2,
        initial=100,
        call_level=[0.95, 0.95, 0.9, 0.9, 0.85, 0.8],
        call_coupon=COUPON * dates,
        final_coupon=6 * COUPON,
        knock_in=KNOCK_IN,
        knock_in_times="daily",
    )
    return hoc.price(
        note,
        hoc.Market(spot=100, vol=VOLS[:assets], rate=RATE, correlation=CORRELATION),
        backend="numpy",
        threads=1,
        **how,
    )


def row(program, assets):
    command, runs = [program, *map(str, (PATHS, RATE, CORRELATION, KNOCK_IN, COUPON, *VOLS[:assets]))], []
    for _ in range(REPEATS):
        simulated = map(float, subprocess.check_output(command).split())
        runs.append([*simulated, *best_time(partial(price, assets), partial(price, assets, greeks=True), repeats=3)])
    mean, deviation, seconds, ours, greeks = np.min(runs, axis=0)
    needed = (2 * deviation / TOL) ** 2
    tracemalloc.start()
    found, peak = price(assets), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    theirs = seconds * needed / PATHS
    return [
        assets, f"{found.price:.6f}", f"{found.error:.1e}", duration(ours),
        f"{mean:.5f} ± {deviation / PATHS**0.5:.5f}", f"{needed:.2g}", duration(theirs), f"{theirs / ours:,.0f}",
        f"{greeks / ours:.1f}", f"{peak / 1e6:.0f} MB",
    ]  # fmt: skip


def run():
    with tempfile.TemporaryDirectory() as folder:
        program, source = f"{folder}/simulate", Path(__file__).with_name("simulate.cpp")
        subprocess.run(["c++", "-std=c++17", "-O3", "-march=native", "-o", program, source], check=True)
        table("A note to 1e-4, on one core", HEADER, (row(program, assets) for assets in (2, 3)))
