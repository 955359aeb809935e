"""gpu-hoc against each peer, at the peer's cheapest settings that reach the same error."""

import itertools
import time

import numpy as np

import peers
from workloads import AMERICAN, PUT, THREE_ASSETS, UNRELATED, best_time, duration, table

POINTS = np.unique(np.round(10 * 2 ** np.arange(0, 6.1, 0.125))).astype(int).tolist()
STEPS = np.unique(np.round(4 * 2 ** np.arange(0, 10.1, 0.25))).astype(int).tolist()
FINENESS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
LONGEST = 30.0  # seconds that a peer may take for one price
HEADER = ("Workload", "Peer", "Its settings", "Its error", "Its time", "Our error", "Our time", "Ratio", "On all cores")


def grids(assets, least, most):
    """In order of their work, with steps over points within those bounds."""
    every = (grid for grid in itertools.product(POINTS, STEPS) if least <= grid[1] / grid[0] <= most)
    return sorted(every, key=lambda grid: grid[0] ** assets * grid[1])


def cheapest_grid(workload, engine, sample, longest):
    """Tries grids in order of their work, and returns the first that meets the error on the whole sample.

    Gives up once grids take longer than `longest`. Returns (seconds a price, points, steps, error).
    """
    first, order, too_slow = workload.contracts[0], list(sample), 0
    # Steps over points. The peer's American error is of first order in time, so it needs many more steps.
    least, most = (5, 30) if first.exercise == "american" else (1 / 8, 1)
    for points, steps in grids(len(first.spot), least, most):
        errors, start = [], time.perf_counter()
        for row in list(order):
            errors.append(workload.errors(engine(workload.contracts[row], points, steps)(), row))
            if not errors[-1] <= workload.tol:
                order.insert(0, order.pop(order.index(row)))
                break
        seconds = (time.perf_counter() - start) / len(errors)
        if all(error <= workload.tol for error in errors):
            return seconds, points, steps, max(errors)
        too_slow = too_slow + 1 if seconds > longest else 0
        if too_slow == 2:
            break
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
        return [workload.name, f"none reached the error in {LONGEST:.0f} s", *[""] * 7]
    seconds, points, steps, error, engine = best
    calls = [engine(workload.contracts[row], points, steps) for row in sample]
    settings = f"{points} points, {steps} steps; {sample_size} sampled"
    return _row(workload, engine.__name__, settings, error, calls, repeats=1 if seconds > 3 else 3)


def against_a_set_grid(workload, points, steps):
    """A setting that stays the same from release to release, whatever its error."""
    sample = np.linspace(0, len(workload.contracts) - 1, 7)[1::2].round().astype(int).tolist()
    calls = [peers.fdndim(workload.contracts[row], points, steps) for row in sample]
    error = max(workload.errors(call(), row) for call, row in zip(calls, sample, strict=True))
    return _row(workload, "fdndim", f"{points} points, {steps} steps; 3 sampled", error, calls, repeats=2)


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
    theirs, one_core = np.mean(theirs), min(one_core, *best_time(ours, repeats=10)) / count
    all_cores = best_time(workload.call(threads=None), repeats=10)[0] / count
    return [
        workload.name, peer, settings, f"{error:.1e}", duration(theirs), f"{our_error:.1e}", duration(one_core),
        f"{theirs / one_core:,.1f}", duration(all_cores),
    ]  # fmt: skip


def run():
    def rows():
        yield against_grids(PUT, 5)
        yield against_quadrature(UNRELATED, peers.choi)
        yield against_quadrature(UNRELATED, peers.pyfeng_choi)
        yield against_grids(AMERICAN, 3)
        yield against_grids(THREE_ASSETS, 3)

    table("Against the peers, a price, on one core", HEADER, rows())


def on_set_grids():
    settings = ((PUT, 260, 100), (AMERICAN, 150, 1500), (THREE_ASSETS, 100, 25))
    table("Against set grids, a price, on one core", HEADER, (against_a_set_grid(*each) for each in settings))
