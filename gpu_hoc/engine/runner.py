"""Cuts a batch into chunks and prices them on threads."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import TypeVar

import numpy as np

from ..support.checks import Array
from ..support.errors import InputError
from .adi.rows import price_rows
from .adi.valuation import Asked
from .batch import NOTE, Batch, split_by
from .flat.compiled_european import price_compiled
from .flat.greeks.assemble import with_greeks
from .flat.plan import Plan
from .flat.problem import Problem
from .flat.tolerance import solve_to_tolerance
from .flat.totals import Totals
from .flat.variance_clock import chains, on_variance_clock
from .result import empty_chances, empty_columns
from .routes import ADI, COMPILED_EUROPEAN, Route
from .settings import Settings
from .solve import MAX_NODES, Engine

_LARGEST_CHUNK = 1 << 18
_ONE_ASSET_ROWS = 512  # of Americans in a chunk
_ADI_ROWS = (64, 32, 1)  # in a chunk, by the number of assets
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def price_batch(
    batch: Batch, settings: Settings, route: Route, engine: Engine, advance: Callable[[int], object]
) -> dict[str, Array]:
    """The fields of a Result, one row a contract. Failures are marked, not raised."""
    if route is ADI:
        return _price_by_adi(batch, settings, engine, advance)
    if batch.quoted and not batch.early:
        totals = Totals(batch)
        return totals.in_quotes(price_batch(totals.flat, settings, route, engine, advance))
    count, columns = len(batch), empty_columns(len(batch), batch.assets, settings.greeks)
    threads = _threads(settings, engine)
    if (
        route is COMPILED_EUROPEAN
        and price_compiled(batch, _tol(batch, settings), engine.backend, threads, columns, advance) == count
    ):
        return columns

    chunks = list(_chunks(batch, np.flatnonzero(~columns["converged"]), engine, threads))
    if settings.fixed:
        for index in chunks:
            _check_fixed_grid(batch.take(index), settings, engine)

    def work(index: Array) -> int:
        for name, values in _price_chunk(batch.take(index), settings, engine).items():
            columns[name][index] = values
        return len(index)

    for done in in_threads(work, chunks, engine, threads):
        advance(done)
    return columns


def _price_by_adi(
    batch: Batch, settings: Settings, engine: Engine, advance: Callable[[int], object]
) -> dict[str, Array]:
    """Rows that do not need that march take their own route. So may the prices of one-asset Americans."""
    needs = batch.needs_adi
    columns = empty_columns(len(batch), batch.assets, settings.greeks)
    if chances := settings.chances and batch.product == NOTE:
        columns |= empty_chances(len(batch), len(batch.terms[0].times))  # type: ignore[index]
    if len(others := np.flatnonzero(~needs)):
        part = batch.take(others)
        for name, values in price_batch(part, settings, *settings.route_for(part), advance).items():
            columns[name][others] = values
    asked = Asked(_tol(batch, settings), settings.greeks, chances, settings.points, settings.steps)
    threads = _threads(settings, engine)
    if not (settings.greeks or settings.fixed):
        _price_chains(batch, settings, engine, columns, advance)
    rows = np.flatnonzero(needs & ~columns["converged"])
    size = max(min(_ADI_ROWS[batch.assets - 1] * engine.backend.breadth, len(rows) // threads), 1)
    chunks = _cut(rows, size)
    for done in in_threads(lambda index: price_rows(batch, index, asked, engine, columns), chunks, engine, threads):
        advance(done)
    return columns


def _price_chains(
    batch: Batch, settings: Settings, engine: Engine, columns: dict[str, Array], advance: Callable[[int], object]
) -> None:
    """Fills the rows that the explicit march can price on a variance clock, and marks them as converged."""

    def work(index: Array) -> int:
        if found := on_variance_clock(chain := batch.take(index), _tol(batch, settings)):
            for name, values in _price_problem(*found, chain, settings, engine).items():
                columns[name][index] = values
        return int(np.count_nonzero(columns["converged"][index]))

    parts = [part for rows in chains(batch) for part in _cut(rows, _ONE_ASSET_ROWS * engine.backend.breadth)]
    for done in in_threads(work, parts, engine, _threads(settings, engine)):
        advance(done)


def _cut(rows: Array, size: int) -> list[Array]:
    return [rows[first : first + size] for first in range(0, len(rows), size)]


def _threads(settings: Settings, engine: Engine) -> int:
    return settings.thread_count() if engine.backend.on_host else 1


def in_threads(
    work: Callable[[Item], Outcome], items: Sequence[Item], engine: Engine, threads: int
) -> Iterator[Outcome]:
    """Yields outcomes as they come. The calling thread only waits, so Ctrl-C reaches it at once.

    Once there are fewer items than threads, the kernels that are still at work may use the others.
    """
    pool = ThreadPoolExecutor(threads, thread_name_prefix="gpu-hoc")
    engine.budget.idle = spare = threads - len(items)
    try:
        futures = [pool.submit(_guarded, work, engine, item) for item in items]
        for done, future in enumerate(as_completed(futures), 1):
            engine.budget.idle = spare + done
            yield future.result()
    except BaseException:
        engine.budget.cancel()
        raise
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _guarded(work: Callable[[Item], Outcome], engine: Engine, item: Item) -> Outcome:
    # Overflow and NaN end up in `converged`, where the caller is told of them.
    with engine.backend.activate(), np.errstate(all="ignore"):
        return work(item)


def _is_cheap(batch: Batch, engine: Engine) -> bool:
    """Whether the transposed march serves, so that no kernel call is long."""
    return engine.solver == "fused" and not engine.asset_axes and not batch.early


def _chunks(batch: Batch, index: Array, engine: Engine, threads: int) -> Iterator[Array]:
    """Those of the rows at `index` that can share a Problem, in chunks that take a fraction of a second.

    Towards the end the chunks shrink, so that the threads finish together even if their cores differ in speed.
    """
    if batch.american and batch.assets == 1 and engine.solver == "fused":
        most = _ONE_ASSET_ROWS
    elif not _is_cheap(batch, engine):
        most = 1 if batch.assets == 3 else 100 if engine.solver == "fused" and not engine.asset_axes else 4
    else:
        most = 64 if batch.assets == 3 else 4096
    most, left = min(most * engine.backend.breadth, _LARGEST_CHUNK), len(index)
    # A chunk costs a millisecond or two of Python, during which the other threads may have to wait.
    least = min(max(left // threads, 1 + most // 16), 1 + most // 4)
    groups = [np.arange(left)]
    if batch.events and batch.times_in_years:
        groups = split_by(batch.maturity[index])
    elif batch.american and batch.payoff.underlying.has_ridge(np.array([1, -1])).any():
        groups = split_by(batch.sign[index])
    for rows in groups:
        while len(rows):
            size = min(max(left // threads, least), most)
            chunk, rows = rows[:size], rows[size:]
            left -= len(chunk)
            yield index[chunk]


def _tol(batch: Batch, settings: Settings) -> float:
    return settings.tol or batch.default_tol


def _first_plan(problem: Problem, settings: Settings, engine: Engine, tol: float) -> Plan:
    if settings.fixed:
        return Plan.one_grid(problem, engine.asset_axes, tol, settings.points, settings.steps)
    return Plan.first(problem, engine.asset_axes, tol)


def _check_fixed_grid(batch: Batch, settings: Settings, engine: Engine) -> None:
    plan = _first_plan(Problem.of(batch)[0], settings, engine, _tol(batch, settings))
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


def _price_chunk(batch: Batch, settings: Settings, engine: Engine) -> dict[str, Array]:
    return _price_problem(*Problem.of(batch), batch, settings, engine)


def _price_problem(problem: Problem, unit: Array, batch: Batch, settings: Settings, engine: Engine) -> dict[str, Array]:
    tol = _tol(batch, settings)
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
