"""European contracts priced by compiled code from start to finish, on either back end, with no Python on the way.

kernels/european/ is the twin of the general engine for the usual contract. It leaves that engine those
with nothing random, those that need a costly grid, and Greeks that need bumps.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from ...backends.calls import Unexpanded
from ...backends.interface import Backend, Europeans
from ...scheme.payoff import Payoff
from ...support.checks import Array
from ..batch import PER_CONTRACT, Batch
from .frame import truncation_budget
from .levels import EUROPEAN, LOOSEST, least_resolution

# Finer grids are left to the general engine, which keeps each contract brief.
_RESOLUTIONS = np.array([each for each in EUROPEAN.resolutions if each <= 48], dtype=np.float64)
# The results of this many contracts, with their Greeks, fit any GPU.
_AT_ONCE = 1 << 20


def price_compiled(
    batch: Batch,
    tol: float,
    backend: Backend,
    threads: int,
    columns: dict[str, Array],
    advance: Callable[[int], object],
) -> int:
    """Fills the rows of `columns` that it can, marks them as converged, and returns how many."""
    tables, numbers = fixed_inputs(batch.payoff.on(batch.assets), tol)
    for first in range(0, len(batch), _AT_ONCE):
        part, results = batch, columns
        if len(batch) > _AT_ONCE:
            rows = slice(first, first + _AT_ONCE)
            part, results = batch.take(rows), {name: values[rows] for name, values in columns.items()}
        inputs = tables | {name: getattr(part, name) for name in PER_CONTRACT}
        # The general engine takes what is left, and halves its batches until they fit.
        with suppress(MemoryError):
            backend.europeans(
                Europeans(batch.assets, inputs, partial(_unexpanded, part), numbers, results), threads, advance
            )
    return int(np.count_nonzero(columns["converged"]))


def fixed_inputs(payoff: Payoff, tol: float) -> tuple[dict[str, Array], dict[str, float]]:
    """The tables and the numbers of a call that all its contracts share."""
    tight = min(tol, LOOSEST)
    return {"resolutions": _RESOLUTIONS, "weights": EUROPEAN.weights}, {
        "underlying": payoff.underlying.kind,
        "shape": payoff.shape.kind,
        "tol": tol,
        "tight_tol": tight,
        "budget": truncation_budget(tight),
        "least_resolution": least_resolution(tol),
        "levels": len(_RESOLUTIONS),
    }


def _unexpanded(batch: Batch) -> dict[str, Unexpanded]:
    """The inputs that the user gave along a run of the batch's axes, as a table's rows or its columns are."""
    found, shape = {}, batch.shape or (1,)
    for name, given in batch.given.items():
        entry = getattr(batch, name).shape[1:]
        whole = np.broadcast_to(given, (*shape, *entry))
        varies = [axis for axis, size in enumerate(shape) if size > 1 and whole.strides[axis]] or [0]
        first, end = varies[0], varies[-1] + 1
        run = whole[tuple(slice(None) if first <= axis < end else 0 for axis in range(len(shape)))]
        found[name] = Unexpanded(run.reshape(-1, *entry), math.prod(shape[end:]))
    return found
