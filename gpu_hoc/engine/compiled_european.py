"""European contracts priced by compiled code from start to finish, with no Python and no GIL on the way.

kernels/european/ is the twin of the general engine for the usual contract. It leaves that engine those
with nothing random, those that need a costly grid, and Greeks that need bumps.
"""

from collections.abc import Callable

import numpy as np

from ..backends import host, tasks
from ..backends.calls import HostCall
from ..batch import PER_CONTRACT, Batch
from ..checks import Array
from ..declarations import EuropeanCall
from .frame import truncation_budget
from .levels import EUROPEAN, LOOSEST, least_resolution

# The calling thread works too. It comes back this often, in seconds, for Ctrl-C and the progress bar,
# and no grid that it takes has more lines, points or resolution than these, which keeps each contract brief.
_TURN, _MOST_LINES, _MOST_POINTS = 0.1, 300_000, 2001
_RESOLUTIONS = np.array([each for each in EUROPEAN.resolutions if each <= 48], dtype=np.float64)
# A thread keeps the weights of the grids that it has met, in as much room as this many of the largest take.
_KEPT_WEIGHTS = 4
# By the number of assets: the contracts that repay starting a thread.
_WORTH_A_THREAD = (64, 16, 1)


def price_compiled(
    batch: Batch, tol: float, threads: int, columns: dict[str, Array], advance: Callable[[int], object]
) -> int:
    """Fills the rows of `columns` that it can, marks them as converged, and returns how many."""
    build, count, greeks = host.widest(), len(batch), "delta" in columns
    if build is None:
        return 0
    inputs = {"resolutions": _RESOLUTIONS, "weights": EUROPEAN.weights}
    inputs |= {name: getattr(batch, name) for name in PER_CONTRACT}
    payoff, tight = batch.payoff.on(batch.assets), min(tol, LOOSEST)
    scratch = tasks.transposed_scratch(batch.assets, _MOST_POINTS, greeks, 1)
    numbers = {
        "underlying": payoff.underlying.kind,
        "shape": payoff.shape.kind,
        "tol": tol,
        "budget": truncation_budget(tight),
        "tight_tol": tight,
        "least_resolution": least_resolution(tol),
        "levels": len(_RESOLUTIONS),
        "most_lines": _MOST_LINES,
        "most_points": _MOST_POINTS,
        "scratch": scratch,
    }
    call = HostCall(EuropeanCall, inputs, columns, numbers)
    work = scratch + _KEPT_WEIGHTS * tasks.weights_size(_MOST_POINTS, greeks)
    first = priced = 0
    while first < count:
        useful = min(threads, (count - first) // _WORTH_A_THREAD[batch.assets - 1])
        end = build[1].hoc_price_europeans(batch.assets, greeks, call, first, count, work, useful, _TURN)
        done = int(np.count_nonzero(columns["converged"][first:end]))
        advance(done)
        first, priced = end, priced + done
    return priced
