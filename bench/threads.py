"""What a second thread gains, beside what the machine gives two processes that share nothing."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from references import Terms
from release import index_note
from workloads import AMERICAN, PUT, THREE_ASSETS, UNRELATED, duration, sweep, table, timings

# Each with its number of rounds, and of calls in a round.
WORKLOADS = (
    (PUT, 120, 5),
    (sweep("The paper's put, 100,000 correlations", Terms(), 100_000, 1e-6), 15, 1),
    (UNRELATED, 120, 4),
    (THREE_ASSETS, 120, 3),
    (AMERICAN, 40, 1),
)
CALLS = [(workload.name, workload.call(), workload.call(threads=2), *counts) for workload, *counts in WORKLOADS]
LARGE = partial(index_note("step-down", smiles=True), tol=1e-5)
CALLS.append(("One step-down note under smiles, to 1e-5", LARGE, partial(LARGE, threads=2), 9, 1))


def alone(number):
    CALLS[number][1]()


def stolen():
    """Seconds for which the host has kept this virtual machine's cores waiting."""
    return int(Path("/proc/stat").read_text().split()[8]) / 100


def rows(other_process):
    for number, (name, single, threaded, rounds, calls) in enumerate(CALLS):

        def side_by_side(number=number):
            pending = other_process.submit(alone, number)
            alone(number)
            pending.result()

        times, quiet = np.empty((rounds, 3)), np.empty(rounds, dtype=bool)
        for turn in range(rounds):
            before = stolen()
            times[turn] = timings(single, threaded, side_by_side, repeats=calls).mean(axis=0)
            quiet[turn] = stolen() - before <= 0.02 * calls * times[turn].sum()
        gains = times[:, :1] / (times[:, 1:] * [1, 0.5])
        medians = [f"{gain:.2f}" for gain in np.median(gains[quiet], axis=0)] if quiet.any() else ["", ""]
        overall = f"{np.median(gains[:, 0]):.2f}"
        yield name, duration(times[:, 0].min()), overall, f"{quiet.sum()} of {rounds}", *medians


def run():
    header = ("Workload", "One thread", "Gain", "Quiet rounds", "Gain in those", "Two processes in those")
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as other_process:
        table("Two threads over one, in the median round", header, rows(other_process))
