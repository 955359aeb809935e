"""From the rows of a batch to their results by the paper's march, a chunk at a time."""

import math
from collections.abc import Iterator

import numpy as np

from ...support.checks import Array
from ...support.errors import InputError
from ..batch import Batch, split_by
from ..result import Columns
from ..settings import Settings
from ..solve import MAX_NODES, Engine
from .greeks.assemble import with_greeks
from .plan import Plan
from .problem import Problem
from .tolerance import solve_to_tolerance
from .variance_clock import on_variance_clock

_LARGEST_CHUNK = 1 << 18
ONE_ASSET_ROWS = 512  # of Americans in a chunk


def march_rows(batch: Batch, index: Array, settings: Settings, tol: float, engine: Engine, columns: Columns) -> int:
    """Fills those rows of the columns, and returns how many they are."""
    part = batch.take(index)
    for name, values in _priced(*Problem.of(part), part, settings, tol, engine).items():
        columns[name][index] = values
    return len(index)


def march_chain(batch: Batch, index: Array, settings: Settings, tol: float, engine: Engine, columns: Columns) -> int:
    """The same on a variance clock, for rows of one market and maturity. Returns how many converged."""
    if found := on_variance_clock(chain := batch.take(index), tol):
        for name, values in _priced(*found, chain, settings, tol, engine).items():
            columns[name][index] = values
    return int(np.count_nonzero(columns["converged"][index]))


def _is_cheap(batch: Batch, engine: Engine) -> bool:
    """Whether the transposed march serves, so that no kernel call is long."""
    return engine.solver == "fused" and not engine.asset_axes and not batch.early


def chunks(batch: Batch, engine: Engine, threads: int) -> Iterator[Array]:
    """The rows that can share a Problem, in chunks that take a fraction of a second.

    The last rows are dealt out in turn, so that the threads finish together even if a sweep's cost rises along it.
    """
    if batch.american and batch.assets == 1 and engine.solver == "fused":
        most = ONE_ASSET_ROWS
    elif not _is_cheap(batch, engine):
        most = 1 if batch.assets == 3 else 100 if engine.solver == "fused" and not engine.asset_axes else 4
    else:
        most = 64 if batch.assets == 3 else 4096
    most = min(most * engine.backend.breadth, _LARGEST_CHUNK)
    # A chunk costs a millisecond or two of Python, during which the other threads may have to wait.
    least = min(1 + most // 16, most)
    groups = [np.arange(len(batch))]
    if batch.events and batch.times_in_years:
        groups = split_by(batch.maturity)
    elif batch.american and batch.payoff.underlying.has_ridge(np.array([1, -1])).any():
        groups = split_by(batch.sign)
    for rows in groups:
        while len(rows) > most * threads:
            yield rows[:most]
            rows = rows[most:]
        count = min(threads, math.ceil(len(rows) / least))
        yield from (rows[first::count] for first in range(count))


def _first_plan(problem: Problem, settings: Settings, engine: Engine, tol: float) -> Plan:
    if settings.fixed:
        return Plan.one_grid(problem, engine.asset_axes, tol, settings.points, settings.steps)
    return Plan.first(problem, engine.asset_axes, tol)


def check_fixed_grid(batch: Batch, settings: Settings, tol: float, engine: Engine) -> None:
    plan = _first_plan(Problem.of(batch)[0], settings, engine, tol)
    for members in plan.groups(np.arange(len(batch))):
        stages = plan.stages(members[0])
        nodes, needed = stages[0].points ** batch.assets, engine.bytes_needed(stages)
        if nodes > MAX_NODES or needed > engine.backend.memory:
            field = "points" if settings.points else "steps"
            raise InputError(
                f"{field} is {getattr(settings, field)}: a grid of {nodes:,} nodes needs {needed / 1e9:,.1f} GB "
                f"of memory, and the limits are {MAX_NODES:,} nodes and {engine.backend.memory / 1e9:.1f} GB; "
                f"use fewer {field}"
            )


def _priced(problem: Problem, unit: Array, batch: Batch, settings: Settings, tol: float, engine: Engine) -> Columns:
    plan = _first_plan(problem, settings, engine, tol)
    if settings.greeks:
        columns = with_greeks(problem, plan, engine, tol, settings.in_spots_only)
    else:
        solution = solve_to_tolerance(problem, plan.for_the_spot(problem, tol), engine, tol)
        columns = {"price": solution.results[:, 0], "error": solution.error}
    columns["price"] = np.maximum(columns["price"], problem.floor)
    converged = (columns["error"] <= problem.allowed(tol)) & np.isfinite(columns["price"])
    return {"converged": converged, **in_money(columns, np.abs(batch.weight), unit)}


def in_money(columns: dict[str, Array], weight: Array, unit: Array) -> dict[str, Array]:
    """From a Problem's units, in which delta and gamma are in the holdings."""
    factors = {"delta": weight.T, "gamma": weight.T[:, None] * weight.T / unit}
    return {name: (values.T * factors.get(name.removesuffix("_error"), unit)).T for name, values in columns.items()}
