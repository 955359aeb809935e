"""price(): from an option and a market to a Result."""

import functools
import os
from typing import Any

import numpy as np

from ..engine.batch import NOTE, Batch, Contract, flatten
from ..engine.result import Result, gather_errors
from ..engine.runner import price_batch
from ..engine.settings import Settings
from ..products.contracts import Market
from ..support import checks
from ..support.errors import ConvergenceError, InputError, warn_of_input
from ..support.progress import progress_bar
from . import guards
from .greek_warnings import warn_of_greeks
from .lone_european import price_alone


def price(
    option: Contract,
    market: Market,
    *,
    tol: float | None = None,
    greeks: bool = False,
    backend: str = "auto",
    solver: str = "auto",
    axes: str = "auto",
    points: int | None = None,
    steps: int | None = None,
    progress: bool = False,
    threads: int | None = None,
    chances: bool = False,
) -> Result:
    """Prices a batch so that |price - true price| <= tol * scale + 1e-11 * |strike|.

    The scale is the sum of |weight| * spot for a basket, the largest spot for max, and the smallest for min;
    a digital's cash; and a note's notional. `tol` defaults to 1e-6 for a European option, and to 1e-5 with early
    exercise, a barrier, cash dividends or a smile, and for a digital. On three assets it is ten times that. For a
    note it is 1e-4. `chances` adds a note's chances of a call and of a knock-in, and its expected life.
    `backend` is "numpy" or "cupy", `solver` "csr" or "fused", and `axes` "assets" or "principal".
    `points` an axis and time `steps` fix the grid instead, with no refinement and no error estimate.
    `threads` defaults to GPU_HOC_THREADS, or else to every core that the process may use.

    Raises InputError before any work, BackendError if an explicit choice cannot run, and
    ConvergenceError, which carries the whole result, if a contract misses its tolerance.
    Input that is probably a mistake, such as vol=25, gets an InputWarning, and a Greek that is NaN or
    whose estimated error is past its allowance a GreeksWarning.
    """
    if points is None and steps is None and chances is False:
        try:
            usual = _usual(tol, greeks, backend, solver, axes, threads, threads or os.environ.get("GPU_HOC_THREADS"))
        except (TypeError, InputError):  # the way below names the fault
            usual = None
        if usual and (result := price_alone(option, market, usual.tol, bool(greeks))):
            return result
    batch, shape = flatten(option, market)
    for doubt in guards.doubts(option, market):
        warn_of_input(doubt)
    settings = Settings(tol, greeks, backend, solver, axes, points, steps, threads, chances=chances)
    return price_flattened(batch, shape, settings, progress)


@functools.lru_cache(64, typed=True)
def _usual(tol: Any, greeks: Any, backend: Any, solver: Any, axes: Any, threads: Any, _: Any) -> Settings | None:
    """The checked settings, if they send one European to the CPU's compiled path. The last argument is only a key."""
    settings = Settings(tol, greeks, backend, solver, axes, threads=threads)
    settings.thread_count()
    return settings if backend != "cupy" and solver != "csr" and axes != "assets" else None


def price_flattened(batch: Batch, shape: tuple[int, ...], settings: Settings, progress: bool) -> Result:
    if settings.chances and batch.product != NOTE:
        raise InputError(f"chances are those of a note's calls and knock-in, and {batch.product} have none")
    route, engine = settings.route_for(batch)
    for report in guards.missed_quotes(batch):
        warn_of_input(report)
    with progress_bar(progress, len(batch)) as advance:
        columns = price_batch(batch, settings, route, engine, advance)
    shaped = {name: array.reshape(shape + array.shape[1:]) if shape else array[0] for name, array in columns.items()}
    result = Result(backend=engine.backend.name, solver=engine.solver, **gather_errors(shaped))

    failed = ~np.isfinite(shaped["price"]) if settings.fixed else ~shaped["converged"]
    if np.count_nonzero(failed):
        position = checks.first_position(failed)
        allowed = batch.allowed(settings.tol).reshape(shape)[position]
        reason = failure_reason(shaped["price"][position], shaped["error"][position], allowed)
        where = f"{failed.sum()} of {failed.size} contracts failed, the first at position {list(position)}: "
        raise ConvergenceError(f"{where * bool(shape)}{reason}. This error's `result` holds what was priced", result)
    if settings.greeks:
        warn_of_greeks(batch, columns, shape)
    return result


def failure_reason(value: float, error: float, allowed: float) -> str:
    if np.isinf(error):
        return "not converged: even the coarsest useful grid is past the limits on work and memory"
    if not np.isfinite(value):
        return "the solver stalled or gave no finite price; try the other solver, or principal axes"
    return (
        f"not converged: the estimated error is {error:.2g} on the finest grid allowed, "
        f"where the tolerance allows {allowed:.2g}; raise tol"
    )
