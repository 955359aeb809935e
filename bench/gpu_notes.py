"""What bounds notes and barriers on any GPU: the host's time to plan them, and the shapes of their launches."""

import time
from unittest import mock

import numpy as np

import gpu_hoc as hoc
from gpu_hoc.backends import launch
from gpu_hoc.backends.lattice_launch import Group, in_groups
from gpu_hoc.backends.numpy_backend import NumpyBackend
from workloads import duration, table

# Each is planned alone, so a larger batch takes the same time a contract.
COUNT = 100


def batches():
    """The contracts of each differ in their spots, correlations and levels."""
    rng = np.random.default_rng(0)

    def market(assets, least, most):
        spots, vols = rng.uniform(90, 110, (COUNT, assets)), [0.2, 0.25, 0.3][:assets]
        return hoc.Market(spot=spots, vol=vols, rate=0.03, correlation=rng.uniform(least, most, COUNT))

    levels, quarters = rng.uniform(0.55, 0.7, COUNT), np.arange(1, 9) / 4
    note = hoc.Autocallable(
        quarters, initial=100, coupon=0.02, call_level=1, knock_in=levels, knock_in_times="maturity"
    )
    barrier = hoc.KnockOut(lower=100 * levels[:, None], times="continuous")
    yield (
        "Two-asset barriers",
        hoc.Option(hoc.Min(), "call", strike=100, maturity=1, barrier=barrier),
        market(2, 0, 0.6),
    )
    yield "Two-asset notes, loosely correlated", note, market(2, 0, 0.6)
    yield "Three-asset notes, closely correlated", note, market(3, 0.75, 0.9)


def warps_taken(programs, card):
    """The share of the card's slots, in the launches of the contracts' finest grids."""
    limits = launch.Limits(card.processors, card.shared_bytes, 2 << 30)
    finest = sorted(programs, key=lambda program: program.nodes.sum())[-COUNT:]
    blocks = min(sum(Group(some, limits).blocks) for some in in_groups(finest, limits))
    return blocks * limits.threads / 32 / (card.processors * card.warps)


def rows(card):
    def timed(name):
        real = getattr(NumpyBackend, name)

        def kernel(backend, work, budget):
            began, found = time.perf_counter(), real(backend, work, budget)
            in_kernels.append(time.perf_counter() - began)
            programs.extend(work if name == "lattice" else ())
            return found

        return kernel

    for name, contract, market in batches():
        in_kernels, programs = [], []
        with mock.patch.multiple(NumpyBackend, adi=timed("adi"), lattice=timed("lattice")):
            began = time.perf_counter()
            hoc.price(contract, market, backend="numpy", threads=1)
            whole = time.perf_counter() - began
        host = whole - sum(in_kernels)
        yield (
            name,
            duration(host / COUNT),
            f"{whole / host:.1f}",
            f"{warps_taken(programs, card):.0%}" if programs else "",
        )


def run(card):
    header = "Batch", "The host's time a contract", "Most that a GPU can gain on one core", f"Warp slots, {card.name}"
    table(f"{COUNT} notes or barriers", header, rows(card))
