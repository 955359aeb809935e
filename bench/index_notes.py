"""Notes on close indices: beside compiled Sobol simulation, and what their Greeks, surfaces and kernels cost."""

import ctypes
import subprocess
import sys
import tempfile
import time
import warnings
from collections import deque
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.stats import norm, qmc

import gpu_hoc as hoc
from costs import PEAK_MEMORY, peak
from gpu_hoc.backends import host
from gpu_hoc.scheme.declarations import LATTICE_TAPS, STRIP, Pass, PassKind
from release import index_note
from workloads import best_time, duration, table

TOL, SEQUENCES, CELLS = 1e-4, 16, 1 << 14
FOUR = (
    hoc.Autocallable(
        np.arange(1, 9) / 4,
        initial=100,
        coupon=0.025,
        coupon_level=0.7,
        call_level=1,
        knock_in=0.6,
        knock_in_times="maturity",
    ),
    hoc.Market(spot=[100] * 4, vol=[0.2, 0.25, 0.3, 0.35], rate=0.04, dividend=0.015, correlation=0.6),
)
FIVE = """
import re, time, numpy as np, gpu_hoc as hoc
call = hoc.Option(hoc.Max(), "call", strike=100, maturity=3, exercise=hoc.Bermudan(np.arange(1, 10) / 3))
began = time.perf_counter()
found = hoc.price(call, hoc.Market(spot=[100] * 5, vol=0.2, rate=0.05, dividend=0.1, correlation=0), threads=1)
print(f"{found.price:.4f} ± {found.error:.4f} in {time.perf_counter() - began:.0f} s and", round(%s), "MB")
"""


class Note(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int) for name in ("assets", "dates")),
        *(
            (name, ctypes.c_void_p)
            for name in ["directions", "point", "quantiles", "bridge", "weights", "loadings", "drifts", "terms"]
        ),
        *((name, ctypes.c_double) for name in ("coupon", "log_knock_in")),
    )


def bridge(times):
    """The last date first, and then the middle of each gap."""
    times, last = np.append(0, times), len(times)
    order, weights, gaps = [(last, 0, 0)], [(0, 0, times[-1] ** 0.5)], deque([(0, last)])
    while gaps:
        left, right = gaps.popleft()
        if (middle := (left + right) // 2) > left:
            share = (times[middle] - times[left]) / (times[right] - times[left])
            order.append((middle, left, right))
            weights.append((1 - share, share, (share * (times[right] - times[middle])) ** 0.5))
            gaps += (left, middle), (middle, right)
    return np.array(order, dtype=np.int32), np.array(weights)


def quantiles():
    edges = norm.ppf(np.arange(CELLS + 1) / CELLS)
    found = np.column_stack([edges[:-1], np.diff(edges) / (1 << 16)])
    found[[0, -1]] = np.outer([-1, 1], [CELLS * norm.pdf(edges[1]), 0])
    return found.astype(np.float32)


def simulated(library, note, market):
    """The mean, and the seconds that two standard errors of TOL take. The paths are doubled until they are below it."""
    times, n = np.array(note.times), market.spot.size
    vols = np.broadcast_to(market.vol, n)
    matrix = np.where(
        np.eye(n), 1, market.correlation if market.correlation_matrix is None else market.correlation_matrix
    )
    values, vectors = np.linalg.eigh(matrix * np.outer(vols, vols))
    levels = (np.log(np.broadcast_to(each, len(times))) for each in (note.coupon_level, note.call_level))
    tables = [
        quantiles(),
        *bridge(times),
        np.ascontiguousarray((vectors * values**0.5)[:, ::-1]),
        np.outer(times, market.rate - market.dividend - vols**2 / 2),
        np.column_stack([np.exp(-market.rate * times), *levels]).clip(max=1e9),
    ]
    # SciPy has no public way to its scrambled direction numbers.
    engines = [qmc.Sobol(n * len(times), seed=seed) for seed in range(SEQUENCES)]
    points = [(np.ascontiguousarray(each._sv.T), each._shift.copy()) for each in engines]
    numbers = np.ravel(note.coupon)[0], np.log(note.knock_in)
    notes = [Note(n, len(times), *(a.ctypes.data for a in (*own, *tables)), *numbers) for own in points]
    totals, paths, began = np.zeros(SEQUENCES), 0, time.perf_counter()
    while not paths or 2 * (totals / paths).std(ddof=1) / SEQUENCES**0.5 > TOL:
        totals += [library.paid(ctypes.byref(each), paths, max(2 * paths, 1024)) for each in notes]
        paths = max(2 * paths, 1024)
    return totals.mean() / paths, time.perf_counter() - began


def beside_sobol():
    with tempfile.TemporaryDirectory() as folder:
        flags = "-std=c++17", "-O3", "-march=native", "-ffast-math", "-fopenmp-simd", "-fPIC"
        subprocess.run(
            ["c++", *flags, "-c", "-o", f"{folder}/sobol.o", Path(__file__).with_name("sobol.cpp")], check=True
        )
        subprocess.run(["c++", "-shared", "-o", f"{folder}/sobol.so", f"{folder}/sobol.o"], check=True)
        library = ctypes.CDLL(f"{folder}/sobol.so")
    library.paid.restype, library.paid.argtypes = ctypes.c_double, [ctypes.c_void_p, *[ctypes.c_longlong] * 2]
    for name, terms in (
        ("Monthly autocall, three indices", index_note("autocall", False).args),
        ("Quarterly, four assets", FOUR),
    ):
        call, (mean, theirs) = (
            partial(hoc.price, *terms, threads=1),
            min((simulated(library, *terms) for _ in range(3)), key=lambda run: run[1]),
        )
        (ours,) = best_time(call, repeats=5)
        yield name, f"{call().price:.5f}", duration(ours), f"{mean:.5f}", duration(theirs), f"{theirs / ours:.1f}"


def in_the_kernel(call):
    """Its seconds, and the flops of its filters and moves."""
    spent, real = [], host.run_lattice

    def timed(library, program, budget):
        began, found = time.perf_counter(), real(library, program, budget)
        each = Pass(*program.passes.T)
        flops = (each.kind == PassKind.FILTER) * (3 * each.size + 1) + (each.kind == PassKind.MOVE) * (
            2 * LATTICE_TAPS - 1
        )
        spent.append((time.perf_counter() - began, STRIP * flops @ each.strips, STRIP * each.strips.sum()))
        return found

    with mock.patch.object(host, "run_lattice", timed):
        call()
    return np.sum(spent, axis=0)


def costs():
    in_single_precision = 2 * peak()
    for smiles in (False, True):
        for kind in ("autocall", "callable", "step-down"):
            call = index_note(kind, smiles)
            price, greeks = best_time(call, partial(call, greeks=True, chances=True), repeats=3)
            seconds, flops, updates = in_the_kernel(call)
            shares = (
                f"{seconds / price:.0%}",
                f"{updates / seconds:.1e}",
                f"{flops / seconds / in_single_precision:.0%}",
            )
            yield kind, "Smiles" if smiles else "Flat", duration(price), f"{greeks / price:.1f}", *shares


def run():
    warnings.simplefilter("ignore")
    table("To 1e-4, on one core", ("Note", "Our price", "Our time", "Simulated", "Its time", "Ratio"), beside_sobol())
    header = (
        "Note",
        "Market",
        "A price",
        "All Greeks and chances, in prices",
        "In the kernel",
        "Updates a second",
        "Of the peak",
    )
    table("The index notes", header, costs())
    note, market = index_note("autocall", True).args
    two = (
        note,
        replace(market, spot=[100] * 2, vol=list(market.vol[:2]), correlation_matrix=market.correlation_matrix[:2, :2]),
    )
    price, surface = best_time(*(partial(each, *two, threads=1) for each in (hoc.price, hoc.surface)), repeats=2)
    print(f"\nA surface of the autocall on two smiles: {duration(surface)}, or {surface / price:.0f} prices")
    print(
        "The Bermudan max-call on five assets:",
        subprocess.check_output([sys.executable, "-c", FIVE % PEAK_MEMORY], text=True),
    )
