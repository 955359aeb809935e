"""What a second thread gains, beside what the machine gives two processes that share nothing."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from references import Terms
from workloads import AMERICAN, PUT, THREE_ASSETS, UNRELATED, duration, sweep, table, timings

# Each with its number of rounds.
WORKLOADS = (
    (PUT, 300),
    (sweep("The paper's put, 100,000 correlations", Terms(), 100_000, 1e-6), 10),
    (UNRELATED, 300),
    (THREE_ASSETS, 150),
    (AMERICAN, 25),
)
ALONE = [workload.call() for workload, _ in WORKLOADS]


def alone(number):
    ALONE[number]()


def rows(other_process):
    for number, (workload, rounds) in enumerate(WORKLOADS):

        def side_by_side(number=number):
            pending = other_process.submit(alone, number)
            alone(number)
            pending.result()

        one, two, both = timings(ALONE[number], workload.call(threads=2), side_by_side, repeats=rounds).T
        gains = (f"{one.min() / time.min():.2f}, {np.median(one / time):.2f}" for time in (two, both / 2))
        yield workload.name, duration(one.min()), duration(two.min()), *gains


def run():
    header = ("Workload", "One thread", "Two threads", "Gain", "Gain of two processes")
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as other_process:
        table("Threads; each gain by least times, then as the median round's", header, rows(other_process))
