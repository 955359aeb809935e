"""This checkout beside an earlier commit, each in a process of its own, taking turns on one core.

RELEASE names the commit, which is built from git; or RELEASE_PYTHON an interpreter that has it installed.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
RELEASE = "c0869b9"
# Each side repeats a workload until it has had this many seconds, up to so many times.
SECONDS = 1.0
MOST_REPEATS = 30


def index_note(kind, smiles):
    """Three years on three close indices."""
    import gpu_hoc as hoc

    months, vols = np.arange(1, 37) / 12, [0.16, 0.21, 0.22]
    income = {"coupon": 0.008, "coupon_level": 0.7, "knock_in": 0.6, "knock_in_times": "maturity"}
    terms = {
        "autocall": {"times": months, "call_level": [None] * 5 + [1] * 31, **income},
        "callable": {"times": months, "issuer_call": True, **income},
        "step-down": {
            "times": months[5::6],
            "call_level": [0.95, 0.95, 0.9, 0.9, 0.85, 0.8],
            "call_coupon": 0.035 * np.arange(1, 7),
            "final_coupon": 0.21,
            "knock_in": 0.5,
            "knock_in_times": "daily",
        },
    }[kind]
    if smiles:
        times, scores = (each.ravel() for each in np.meshgrid([0.25, 0.5, 1, 2, 3], np.linspace(-3, 1.5, 8)))
        logs, skew = 0.2 * scores * np.sqrt(times), -0.25 * scores
        shape = np.sqrt((1 + 1.4 * skew + np.sqrt((2 * skew + 0.7) ** 2 + 0.51)) / 2)
        vols = [hoc.Smile(times, 100 * np.exp(logs + 0.025 * times), vol * shape) for vol in vols]
    matrix = [[1, 0.93, 0.84], [0.93, 1, 0.75], [0.84, 0.75, 1]]
    market = hoc.Market(spot=[100] * 3, vol=vols, rate=0.04, dividend=0.015, correlation_matrix=matrix)
    for smile in vols if smiles else ():
        smile.fit(100, rate=0.04, dividend=0.015)
    return partial(hoc.price, hoc.Autocallable(initial=100, **terms), market, threads=1, backend="numpy")


def calls():
    import gpu_hoc as hoc
    import notes
    import workloads
    from references import Terms

    put = Terms()
    sweeps = [
        workloads.sweep("European put, 1,000 correlations", put, 1000, 1e-6),
        workloads.sweep("American put, 100 correlations", put.but(exercise="american"), 100, 1e-5),
        workloads.sweep("Three-asset basket, 100 correlations", workloads.THREE, 100, 1e-5, low=-0.4),
        workloads.unrelated(1000),
    ]
    found = {each.name: each.call() for each in sweeps}
    american = hoc.Option(hoc.Max(), "put", strike=np.linspace(80, 120, 100), maturity=1, exercise="american")
    paying = hoc.Market(spot=[100], vol=0.25, rate=0.04, discrete_dividends=hoc.Dividends([0.2, 0.45, 0.7, 0.95], 1))
    found["American puts with cash dividends, 100 strikes"] = partial(hoc.price, american, paying, threads=1)
    found |= {f"Six-date note on {n} assets, ρ = 0.5": partial(notes.price, n) for n in (2, 3)}
    for smiles in (False, True):
        for kind in ("autocall", "callable", "step-down"):
            found[f"Index {kind}, {'under smiles' if smiles else 'flat'}"] = index_note(kind, smiles)
    return found


def serve():
    """Lists the workloads, and then times each that it is sent."""
    warnings.simplefilter("ignore")
    found = calls()
    print(*found, sep="|", flush=True)
    for line in sys.stdin:
        began = time.perf_counter()
        price = np.mean(found[line.strip()]().price)
        print(time.perf_counter() - began, price, flush=True)


def rows(python, folder):
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests/helpers"), "PYTHONUTF8": "1"}
    how = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "encoding": "utf-8", "cwd": folder, "env": environment}
    from workloads import duration

    with subprocess.Popen([python, __file__], **how) as old, subprocess.Popen([sys.executable, __file__], **how) as new:
        names, _ = (side.stdout.readline().strip().split("|") for side in (old, new))
        for name in names:
            runs = {old: [], new: []}
            for _ in range(MOST_REPEATS):
                for side in (side for side, own in runs.items() if sum(seconds for seconds, _ in own) < SECONDS):
                    print(name, file=side.stdin, flush=True)
                    runs[side].append(tuple(map(float, side.stdout.readline().split())))
            (before, was), (now, price) = map(min, runs.values())
            yield name, duration(before), duration(now), f"{before / now:.3g}", f"{abs(price - was):.0e}"


def run():
    from workloads import table

    with tempfile.TemporaryDirectory() as folder:
        python = os.environ.get("RELEASE_PYTHON")
        if not python:
            python = f"{folder}/bin/python"
            subprocess.run([sys.executable, "-m", "venv", folder], check=True)
            source = f"git+{ROOT.as_uri()}@{os.environ.get('RELEASE', RELEASE)}"
            subprocess.run([python, "-m", "pip", "install", "--quiet", source, "QuantLib"], check=True)
        header = "Workload", "Then", "Now", "Times faster", "Gap in price"
        table("Beside an earlier commit, on one core", header, rows(python, folder))


if __name__ == "__main__":
    serve()
