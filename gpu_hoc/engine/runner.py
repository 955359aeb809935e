"""Prices a batch: each share of its rows on its own route, in chunks and on threads."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..backends.tasks import ASSET_AXES_COST, EUROPEANS, TRANSPOSED
from ..scheme.declarations import Task
from ..support.checks import Array
from ..support.errors import BackendError, InputError
from .adi import rows as adi
from .ageing import add_what_is_due
from .batch import NOTE, Batch
from .choose_backend import choose_backend
from .differences import differences, sticky_greeks
from .flat import rows as flat
from .flat.compiled_european import price_compiled
from .flat.totals import Totals
from .flat.variance_clock import chains
from .lattice import rows as lattice
from .result import Columns, empty_chances, empty_columns
from .routes import (
    ADI,
    ASSET_AXES,
    COMPILED_EUROPEAN,
    LATTICE,
    PRINCIPAL_AXES,
    ROUTES,
    SETTLED,
    SIMULATIONS,
    VARIANCE_CLOCK,
    Route,
    Share,
    choose_routes,
    default_tol,
    greek_leeway,
)
from .selfcheck import Kernel
from .settings import Settings
from .solve import Engine
from .threads import in_threads, one_at_a_time

Advance = Callable[[int], object]
# Rough costs on one CPU core, which only choose between back ends. They are by the number of assets.
_EUROPEAN_SECONDS = (2e-6, 1e-5, 2e-4)
_EARLY_SECONDS = (3e-4, 7e-4, 1e-2)
_ADI_SECONDS = (1e-3, 2e-3, 0.3)
_ADI_ROWS_FOR_A_GPU = 32
_LATTICE_SECONDS = (1e-4, 5e-4, 5e-3, 0.1, 1.0)
_UPDATES_A_SECOND = 1e9
_CSR_COST = 30


class Priced(NamedTuple):
    """The fields of a Result, one row a contract. The column `route` has places in ROUTES."""

    columns: Columns
    backend: str
    solver: str


def price_batch(batch: Batch, settings: Settings, advance: Advance, shares: Sequence[Share] = ()) -> Priced:
    """Failures are marked, not raised. Raises InputError, before any work, if no route takes some row."""
    shares = shares or choose_routes(batch, settings)
    for share in shares:
        if share.route is None:
            raise InputError(share.remark)
    parts = [_on_route(share.batch, share.route, settings, advance, share.leaves_to) for share in shares if share.route]
    priced = max(parts, key=lambda part: len(part.columns["price"]))
    if len(parts) > 1:
        priced = priced._replace(columns=_room_for(batch, settings))
        for share, part in zip(shares, parts, strict=True):
            for name, values in part.columns.items():
                priced.columns[name][share.rows] = values
    if batch.past is not None and len(batch):
        add_what_is_due(batch, priced.columns)
    return priced


def _on_route(
    batch: Batch, route: Route, settings: Settings, advance: Advance, leaves_to: Route | None = None
) -> Priced:
    if batch.quoted and len(batch) and not batch.early and route in (COMPILED_EUROPEAN, PRINCIPAL_AXES, ASSET_AXES):
        totals = Totals(batch)
        found = _on_route(totals.flat, route, settings, advance, leaves_to)
        return found._replace(columns=totals.in_quotes(found.columns))
    engine, columns = engine_for_route(batch, route, settings), _room_for(batch, settings)
    columns["route"][:] = ROUTES.index(route)
    if len(batch):
        _fill(batch, route, leaves_to, settings, engine, columns, advance)
    if settings.greeks and settings.sticky != "local":
        _let_smiles_follow(batch, route, settings, engine, columns)
    if leaves_to and not columns["converged"].all():
        left = np.flatnonzero(~columns["converged"])
        second = _on_route(batch.take(left), leaves_to, settings, advance).columns
        # A row that misses on both routes keeps the nearer result.
        better = second["converged"] | ~(columns["error"][left] < second["error"]) | (route is COMPILED_EUROPEAN)
        for name, values in second.items():
            columns[name][left[better]] = values[better]
    return Priced(columns, engine.backend.name, engine.solver)


def sums_of_values(variants: Sequence[Batch], tiny: Sequence[bool], weights: Array, settings: Settings) -> Columns:
    """See `differences`."""
    ((_, _, route, remark, leaves_to),) = choose_routes(variants[0], settings)
    if route is None:
        raise InputError(remark)

    def on(route: Route, leaves_to: Route | None) -> Columns:
        engine = engine_for_route(variants[0], route, settings)
        work = partial(differences, tiny=tiny, weights=weights, route=route, settings=settings, engine=engine)
        (found,) = in_threads(partial(work, leaves_to=leaves_to), [variants], engine, settings.thread_count())
        return dict(zip(("price", "error"), found, strict=True))

    columns = on(route, leaves_to)
    return on(LATTICE, None) if leaves_to is LATTICE and np.isnan(columns["price"][0]) else columns


def _let_smiles_follow(batch: Batch, route: Route, settings: Settings, engine: Engine, columns: Columns) -> None:
    def work(row: int) -> None:
        for name, values in sticky_greeks(batch.take(slice(row, row + 1)), route, settings, engine).items():
            columns[name][row] = values

    rows = np.flatnonzero(
        batch.under_smiles & columns["converged"] & (batch.scale > 0) & (route is not SETTLED)
    ).tolist()
    list(in_threads(work, rows, engine, settings.thread_count() if engine.backend.on_host else 1))


def _fill(
    batch: Batch,
    route: Route,
    leaves_to: Route | None,
    settings: Settings,
    engine: Engine,
    columns: Columns,
    advance: Advance,
) -> None:
    tol, threads = settings.tol or default_tol(batch, route), settings.thread_count() if engine.backend.on_host else 1
    every, breadth = np.arange(0 if route is COMPILED_EUROPEAN else len(batch)), engine.backend.breadth
    if route is SETTLED:
        for name in columns.keys() - {"route"}:
            columns[name][:] = name == "converged"
        advance(len(batch))
        return
    if route is COMPILED_EUROPEAN:
        if engine.solver == "fused":
            price_compiled(
                batch, tol, engine.backend, threads, {n: v for n, v in columns.items() if n != "route"}, advance
            )
        return
    if route is LATTICE:
        asked = lattice.Asked(settings, tol, engine, greek_leeway(batch, route))
        march = partial(lattice.march_rows, batch, asked=asked, columns=columns, advance=one_at_a_time(advance))
        list(in_threads(march, lattice.chunks(batch, engine), engine, threads))
        return
    if route in SIMULATIONS:
        from .simulation.rows import simulate_rows  # SciPy's statistics take longer to load than most prices take

        work, chunks = simulate_rows, _cut(every, 1)
    elif route is ADI:
        work, chunks = partial(adi.price_rows, leaves_to=leaves_to), list(adi.chunks(batch, engine, threads))
    elif route is VARIANCE_CLOCK:
        work, chunks = (
            flat.march_chain,
            [part for rows in chains(batch) for part in _cut(rows, flat.ONE_ASSET_ROWS * breadth)],
        )
    else:
        work, chunks = flat.march_rows, list(flat.chunks(batch, engine, threads))
        for index in chunks if settings.fixed else ():
            flat.check_fixed_grid(batch.take(index), settings, tol, engine)
    for done in in_threads(
        partial(work, batch, settings=settings, tol=tol, engine=engine, columns=columns), chunks, engine, threads
    ):
        advance(done)


def _room_for(batch: Batch, settings: Settings) -> Columns:
    columns = empty_columns(len(batch), batch.assets, settings.greeks) | {"route": np.zeros(len(batch), np.int8)}
    if settings.chances and batch.product == NOTE:
        columns |= empty_chances(len(batch), len(batch.terms[0].times) if len(batch) else 0)  # type: ignore[index]
    return columns


def _cut(rows: Array, size: int) -> list[Array]:
    return [rows[first : first + size] for first in range(0, len(rows), size)]


def engine_for(settings: Settings, assets: int, tasks: Collection[Task] = (), seconds: float = 0) -> Engine:
    """`tasks` are what the fused solver may launch, and `seconds` a guess at their time on one CPU core."""
    kernels = [
        Kernel(2 if task == Task.LATTICE else min(assets, 3), task)
        for task in ([Task.SMOOTH] if settings.solver == "csr" and tasks else tasks)
    ]
    backend = choose_backend(settings.backend, kernels, seconds)
    obstacle = backend.why_not_fused()
    if settings.solver == "fused" and obstacle:
        raise BackendError(f"solver 'fused' cannot run: {obstacle}")
    solver = settings.solver if settings.solver != "auto" else "csr" if obstacle else "fused"
    return Engine(backend, solver, assets, asset_axes=False)


def engine_for_route(batch: Batch, route: Route, settings: Settings, copies: int = 1) -> Engine:
    """For `copies` of the batch. Simulation does much on the CPU, so "auto" keeps it there."""
    if settings.backend == "numpy" or route in (*SIMULATIONS, SETTLED):
        engine = engine_for(settings, batch.assets)
    else:
        engine = engine_for(
            settings, batch.assets, _tasks(batch, route, settings), copies * _seconds(batch, route, settings)
        )
    return replace(engine, asset_axes=True) if route is ASSET_AXES else engine


def _tasks(batch: Batch, route: Route, settings: Settings) -> list[Task]:
    greeks = bool(settings.greeks)
    if route in (ADI, LATTICE):
        return [Task.ADI if route is ADI else Task.LATTICE]
    if route is COMPILED_EUROPEAN:
        return [EUROPEANS[greeks]]
    # Without dates between today and maturity, or with a life of zero, a Bermudan is marched as a European.
    tasks = [] if batch.american else list(TRANSPOSED[: 1 + greeks])
    if batch.early or route is ASSET_AXES or settings.fixed or settings.in_spots_only:
        tasks.append(Task.MARCH_ASSET_AXES if route is ASSET_AXES else Task.MARCH_PRINCIPAL_AXES)
    return tasks + [Task.MARCH_WITH_SLOPES] * (greeks and batch.american and route is not ASSET_AXES)


def _seconds(batch: Batch, route: Route, settings: Settings) -> float:
    # A GPU would mostly wait for the plans of small families.
    if route is LATTICE and not lattice.has_large_families(batch):
        return 0.0
    # A few of the ADI march's contracts leave a GPU mostly idle, and on one asset it is modelled as a few cores.
    if route is ADI and (batch.assets == 1 or len(batch) < _ADI_ROWS_FOR_A_GPU):
        return 0.0
    if settings.fixed:
        points = settings.points or 6 * math.isqrt(settings.steps or 1)
        each = points**batch.assets * (settings.steps or points**2 / 40) / _UPDATES_A_SECOND
    elif route is LATTICE:
        each = _LATTICE_SECONDS[batch.assets - 1]
    elif route in (ADI, VARIANCE_CLOCK):
        each = _ADI_SECONDS[batch.assets - 1]
    else:
        each = (_EARLY_SECONDS if batch.early or route is ASSET_AXES else _EUROPEAN_SECONDS)[batch.assets - 1]
    slower = (ASSET_AXES_COST if route is ASSET_AXES else 1) * (_CSR_COST if settings.solver == "csr" else 1)
    return len(batch) * each * slower * (1 + bool(settings.greeks) * (3 if batch.early else 1))
