"""gpu-hoc against each peer, at the peer's cheapest settings that reach the same error."""

import functools
import itertools
import time

import numpy as np

import peers
from workloads import AMERICAN, PUT, THREE_ASSETS, UNRELATED, best_time, duration, table

POINTS = np.unique(np.round(10 * 2 ** np.arange(0, 6.1, 0.25))).astype(int).tolist()
STEPS = np.unique(np.round(4 * 2 ** np.arange(0, 10.1, 0.5))).astype(int).tolist()
FINENESS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
LONGEST = 30.0  # seconds that a peer may take for one price
HEADER = ("Workload", "Peer", "Its settings", "Its error", "Its time", "Our error", "Our time", "Ratio")


def cheapest_grid(workload, engine, sample, longest):
    """Tries grids in order of their work, and returns the first that meets the error on the whole sample.

    Trying every grid would take hours. The errors of space and of time nearly add, so each is measured
    with the other held coarse, and a grid is tried only if their sum is within twice the target.
    Gives up once grids take longer than `longest`. Returns (seconds a price, points, steps, error).
    """
    first = workload.contracts[0]
    assets = len(first.spot)
    few_points, few_steps = (40, 64) if assets == 2 else (20, 16)

    @functools.cache
    def solve(row, points, steps):
        start, terms = time.perf_counter(), workload.contracts[row]
        error = (engine(terms, points, steps)() - workload.exact[row]) / terms.scale
        return error, time.perf_counter() - start

    def promising(row, points, steps):
        both = solve(row, points, few_steps)[0] + solve(row, few_points, steps)[0]
        return abs(both - solve(row, few_points, few_steps)[0]) <= 2 * workload.tol

    pace = min(solve(row, 2 * few_points, few_steps)[1] for row in sample) / ((2 * few_points) ** assets * few_steps)
    order = list(sample)
    for points, steps in sorted(itertools.product(POINTS, STEPS), key=lambda grid: grid[0] ** assets * grid[1]):
        if pace * points**assets * steps > longest:
            break
        # Grids far out of balance cannot win.
        if not 1 / 16 <= steps / points <= 64 or steps < few_steps / 4 or points < few_points:
            continue
        if not all(promising(row, points, steps) for row in order):
            continue
        missed = next((row for row in order if not abs(solve(row, points, steps)[0]) <= workload.tol), None)
        if missed is None:
            errors, seconds = np.transpose([solve(row, points, steps) for row in sample])
            return seconds.mean(), points, steps, np.abs(errors).max()
        order.insert(0, order.pop(order.index(missed)))
    return None


def against_grids(workload, sample_size):
    sample = np.linspace(0, len(workload.contracts) - 1, 2 * sample_size + 1)[1::2].round().astype(int).tolist()
    engines = [peers.fdndim, peers.fdndim_even] + [peers.fd2d] * (len(workload.contracts[0].spot) == 2)
    best = (LONGEST,)
    for engine in engines:
        found = cheapest_grid(workload, engine, sample, best[0])
        if found and found[0] < best[0]:
            best = (*found, engine)
    if len(best) == 1:
        return [workload.name, f"none reached the error in {LONGEST:.0f} s", *[""] * 6]
    seconds, points, steps, error, engine = best
    calls = [engine(workload.contracts[row], points, steps) for row in sample]
    settings = f"{points} points, {steps} steps; {sample_size} sampled"
    return _row(workload, engine.__name__, settings, error, calls, repeats=1 if seconds > 3 else 3)


def against_quadrature(workload, engine):
    """Each contract gets its own cheapest setting, which a user without the reference could not know."""
    calls, errors = [], []
    for row, terms in enumerate(workload.contracts):
        for fineness in FINENESS:
            call = engine(terms, fineness)
            error = workload.errors(call(), row)
            if error <= workload.tol:
                calls.append(call)
                errors.append(error)
                break
    return _row(workload, engine.__name__, f"best λ for each; {len(calls):,} reached it", max(errors), calls, 5)


def _row(workload, peer, settings, error, calls, repeats):
    ours, count = workload.call(), len(workload.contracts)
    our_error = workload.errors(ours().price).max()
    *theirs, one_core = best_time(*calls, ours, repeats=repeats)
    theirs, one_core = np.mean(theirs), min(one_core, *best_time(ours, repeats=3)) / count
    return [
        workload.name, peer, settings, f"{error:.1e}", duration(theirs), f"{our_error:.1e}", duration(one_core),
        f"{theirs / one_core:,.1f}",
    ]  # fmt: skip


def run():
    def rows():
        yield against_grids(PUT, 5)
        yield against_quadrature(UNRELATED, peers.choi)
        yield against_quadrature(UNRELATED, peers.pyfeng_choi)
        yield against_grids(AMERICAN, 3)
        yield against_grids(THREE_ASSETS, 3)

    table("Against the peers, a price, on one core", HEADER, rows())
