"""Tiny solves that hold each kernel of a back end to NumPy's "csr"."""

import math
from collections.abc import Iterable, Iterator
from copy import copy
from typing import NamedTuple

import numpy as np

from ..backends.cupy_backend import CupyBackend
from ..backends.interface import Backend
from ..backends.launch import INSTANCES
from ..backends.numpy_backend import NumpyBackend
from ..backends.tasks import EUROPEANS, TRANSPOSED, Marches
from ..markets.dividends import Dividends
from ..products.autocallable import Autocallable
from ..products.contracts import American, Basket, Bermudan, Digital, KnockOut, Market, Max, Min, Option
from ..scheme.arrays import ThreadBudget
from ..scheme.declarations import LATTICE_BLOCKS, Task
from ..scheme.lattice import march
from ..support.checks import Array
from .adi.rows import price_rows
from .batch import Batch, Contract, flatten
from .flat import schedule
from .flat.compiled_european import price_compiled
from .flat.frame import choose_frame, records
from .flat.greeks.assemble import with_greeks
from .flat.plan import Plan
from .flat.problem import Problem
from .flat.slopes import WithSlopes
from .flat.tolerance import solve_to_tolerance
from .lattice import rows as lattice
from .result import empty_columns
from .settings import Settings
from .solve import Engine

AGREEMENT = 1e-10
# The adjoint is held to bumps, which are no closer than this.
_BUMPED_AGREEMENT = 1e-4
_SINGLE_AGREEMENT = 1e-5  # of what passes through single precision
# By the number of assets: points enough for several blocks to share a march.
_SHARED = (2049, 49, 15)
# For the ADI march: lines enough for several warps on two assets, and for several blocks on three.
_SHARED_BY_ADI = {2: 49, 3: 27}
_A_SHORT_TURN = (200, 4_000, 50_000)  # in updates, by the number of assets, so that a march must resume
_LOOSE = 1e-2


class Kernel(NamedTuple):
    """Smoothing stands for the whole of the "csr" solver, whose only raw kernel it is."""

    assets: int
    task: Task


def kernels_of(solver: str) -> list[Kernel]:
    return [Kernel(*instance) for instance in INSTANCES if (instance[1] == Task.SMOOTH) == (solver == "csr")]


def disagreement(backend: Backend, kernels: Iterable[Kernel]) -> float:
    """The largest difference over the scale; NaN if a result is NaN."""
    with np.errstate(all="ignore"):
        checks = (_CHECKS.get(kernel.task, _on_one_grid)(backend, kernel) for kernel in kernels)
        return float(np.max([np.abs(found - expected).max() for check in checks for found, expected in check]))


def _batch(payoff: Basket | Max | Min, assets: int, exercise: str | Bermudan = "european") -> Batch:
    option = Option(payoff, "put", strike=1, maturity=1, exercise=exercise)
    return flatten(option, Market(spot=1, vol=[0.25, 0.35, 0.3][:assets], rate=0.05, correlation=0.3))[0]


def _on_one_grid(backend: Backend, kernel: Kernel) -> Iterator[tuple[Array, Array]]:
    n, basket = kernel.assets, Basket(np.full(kernel.assets, 1 / kernel.assets))
    asset_axes, solver = kernel.task == Task.MARCH_ASSET_AXES, "csr" if kernel.task == Task.SMOOTH else "fused"
    cases: list[tuple[Batch, int, int | None]] = [(_batch(basket, n), 13, None), (_batch(Min(), n), 13, None)]
    if kernel.task not in TRANSPOSED:
        steps = (3, 40)[asset_axes] if n > 1 else 3
        early = _batch(basket, n, "american"), _batch(Max(), n, "american"), _batch(Max(), n, Bermudan([0.4]))
        cases = [
            (early[0], _SHARED[n - 1] if solver == "fused" else 9, steps),
            (early[1], 13, None),
            (early[2], 13, None),
        ]
    for batch, points, count in cases:
        problem = Problem.of(batch)[0]
        contracts = records(problem, choose_frame(problem, asset_axes, _LOOSE))
        stages = schedule.fixed(schedule.Timeline.of(problem, asset_axes), points / 8 + 2, points, count)
        arguments = contracts, stages, kernel.task == Task.TRANSPOSED_DERIVATIVES
        with backend.activate():
            found = Engine(backend, solver, n, asset_axes).at_spot(*arguments)
        yield found, Engine(NumpyBackend(), "csr", n, asset_axes).at_spot(*arguments)


def _with_slopes(backend: Backend, kernel: Kernel) -> Iterator[tuple[Array, Array]]:
    n = kernel.assets
    for payoff in (Basket(np.full(n, 1 / n)), Min()):
        problem = Problem.of(_batch(payoff, n, "american"))[0]
        contracts = records(problem, choose_frame(problem, False, _LOOSE))
        timeline = schedule.Timeline.of(problem)._replace(for_derivatives=True)
        stages = schedule.adaptive(timeline, 2, 3.5, 1)
        requests = [(np.zeros(1, dtype=int), stages)]
        with backend.activate():
            (found,) = Engine(backend, "fused", n, False).with_slopes([Marches(contracts, stages)])
        (expected,) = WithSlopes(Engine(NumpyBackend(), "csr", n, False), problem, contracts).by_bumps(requests)
        yield found[:, 0], expected[:, 0]
        yield found * (AGREEMENT / _BUMPED_AGREEMENT), expected * (AGREEMENT / _BUMPED_AGREEMENT)


def _europeans(backend: Backend, kernel: Kernel) -> Iterator[tuple[Array, Array]]:
    n, greeks = kernel.assets, kernel.task == Task.EUROPEANS_WITH_GREEKS
    batch = _batch(Basket(np.arange(1, n + 1) / (n * (n + 1) / 2)), n)
    found, problem = empty_columns(1, n, greeks), Problem.of(batch)[0]
    price_compiled(batch, _LOOSE, backend, 1, found, int)
    # Where they are compiled, the CPU's other kernels are many times quicker, and `doctor` holds them to "csr".
    engine = Engine(NumpyBackend(), "csr" if NumpyBackend().why_not_fused() else "fused", n, False)
    plan = Plan.first(problem, False, _LOOSE)
    if greeks:
        expected = with_greeks(problem, plan, engine, _LOOSE, False)
    else:
        expected = {"price": solve_to_tolerance(problem, plan, engine, _LOOSE).results[:, 0]}
    for name in expected.keys() & {"price", "vega", "cega", "theta", "rho"}:
        yield np.where(found["converged"].all(), found[name], np.nan), expected[name]


def _by_adi(backend: Backend, kernel: Kernel) -> Iterator[tuple[Array, Array]]:
    """Between them these contracts have every instruction, and the launch shapes of real work."""
    n = kernel.assets
    market = Market(
        spot=1, vol=[0.25, 0.35, 0.3][:n], rate=0.05, correlation=0.3, discrete_dividends=Dividends([0.6], 0.02)
    )
    contracts: list[Contract] = [
        Autocallable([0.5, 1], initial=1, knock_in=0.7, knock_in_times="continuous", coupon=0.04, issuer_call=True),
        Option(Max(), "put", strike=1, maturity=0.7, exercise=American(0.55), barrier=KnockOut(upper=2, rebate=0.01)),
        Digital(Basket(np.full(n, 1 / n)), "call", strike=1, maturity=0.5),
    ]
    cases = [(contract, Settings(steps=1), backend) for contract in contracts]
    if n in _SHARED_BY_ADI:
        cases.append((contracts[-1], Settings(steps=1, points=_SHARED_BY_ADI[n]), backend))
    if isinstance(backend, CupyBackend):
        in_turns = copy(backend)
        in_turns.limits = backend.limits._replace(updates=_A_SHORT_TURN[n - 1])
        cases.append((contracts[0], Settings(steps=1), in_turns))
    for contract, grid, own in cases:
        found, expected = (empty_columns(1, n, False) for _ in range(2))
        arguments = flatten(contract, market)[0], np.zeros(1, dtype=int), grid, 0.1
        with backend.activate():
            price_rows(*arguments, Engine(own, "fused", n, False), found)
        price_rows(*arguments, Engine(NumpyBackend(), "csr", n, False), expected)
        yield found["price"], expected["price"]


def _on_the_lattice(backend: Backend, kernel: Kernel) -> Iterator[tuple[Array, Array]]:
    """The first marches share a launch, and have every pass of an adjoint, both precisions, and one block and several.

    Then come a family's prices, which are more than there are blocks.
    """
    market = Market(spot=1, vol=[0.25, 0.35], rate=0.05, correlation=0.3, discrete_dividends=Dividends([0.6], 0.02))
    note = Autocallable([0.5, 1], initial=1, knock_in=0.7, knock_in_times="maturity", coupon=0.04, issuer_call=True)
    cases: list[tuple[Contract, Market]] = [
        (note, market),
        (Option(Basket([0.5, 0.5]), "call", strike=1, maturity=0.7), market),
        (
            Autocallable([0.4, 0.7, 1], initial=1, call_level=1, knock_in=0.7, knock_in_times="maturity"),
            Market(spot=1, vol=[0.2] * 3, correlation=0.1),
        ),
    ]
    adjoints = [each for case in cases for each in lattice.coarsest_programs(flatten(*case)[0], 1e-4, slopes=True)]
    assert adjoints[-1].has_singles
    spots = np.linspace([0.95, 1.1], [1.05, 1], LATTICE_BLOCKS + 1)
    family = lattice.coarsest_programs(flatten(note, Market(spot=spots, vol=0.25, correlation=0.3))[0], 1e-4, False)
    small = copy(backend)
    if isinstance(small, CupyBackend):
        small.limits = small.limits._replace(processors=1)
    for own, programs in ((backend, adjoints), (small, family)):
        with backend.activate():
            results = own.lattice(programs, ThreadBudget())
        for program, found in zip(programs, results, strict=True):
            share = AGREEMENT / _SINGLE_AGREEMENT if program.slopes or program.has_singles else 1
            yield share * found, share * march(NumpyBackend(), program, ThreadBudget())


_CHECKS = {
    Task.LATTICE: _on_the_lattice,
    Task.ADI: _by_adi,
    Task.MARCH_WITH_SLOPES: _with_slopes,
    **dict.fromkeys(EUROPEANS, _europeans),
}


def closed_form_error() -> float:
    """Of NumPy's "csr" itself, on an option to exchange two equal assets whose ratio has volatility 0.5."""
    option = Option(Basket([1, -1]), "call", strike=0, maturity=1)
    problem = Problem.of(flatten(option, Market(spot=1, vol=[0.3, 0.4], correlation=0))[0])[0]
    engine = Engine(NumpyBackend(), "csr", 2, False)
    value = solve_to_tolerance(problem, Plan.first(problem, False, 1e-6), engine, 1e-6).results[0, 0]
    return float(abs(value - math.erf(0.25 / math.sqrt(2)) / 2))
