"""European contracts priced by compiled code from start to finish, with no Python and no GIL on the way.

kernels/direct.h is the twin of the general engine for the usual contract. It leaves that engine those
with nothing random, those that need a costly grid, and Greeks that need bumps.
"""

import struct
from collections.abc import Callable

import numpy as np

from ..backends import host
from ..batch import PER_CONTRACT, Batch
from ..checks import Array
from .bumps import ABSOLUTE_ALLOWANCE, RELATIVE_ALLOWANCE
from .frame import UNSEEN, unseen_budget
from .greeks import LEAST_DEVIATION, LEAST_RATIO, LEAST_SHARE
from .ladder import EUROPEAN, LOOSEST, ROUNDING, least_level
from .settings import Settings

# The calling thread works too. It comes back this often, in seconds, for Ctrl-C and the progress bar,
# and no grid that it takes has more lines or a higher level than these, which keeps each contract brief.
_TURN, _MOST_LINES = 0.1, 300_000
_LEVELS = np.array([level for level in EUROPEAN.levels if level <= 48], dtype=np.float64)
# By the number of assets: the contracts that repay starting a thread.
_WORTH_A_THREAD = (64, 16, 1)


def price_directly(
    batch: Batch, settings: Settings, threads: int, columns: dict[str, Array], advance: Callable[[int], object]
) -> int:
    """Fills the rows of `columns` that it can, marks them as converged, and returns how many.

    `columns` is in the order of the kernel's DirectArrays.
    """
    build, count, tol = host.widest(), len(batch), settings.tol or batch.default_tol
    if build is None:
        return 0
    terms = [getattr(batch, name) for name in PER_CONTRACT]
    arrays = host.Strided([_LEVELS, EUROPEAN.weights, *terms], columns.values())
    tight = min(tol, LOOSEST)
    policy = struct.pack(
        "13d",
        *(batch.payoff, tol, unseen_budget(tight), UNSEEN * tight, ROUNDING, least_level(tol)),
        *(LEAST_DEVIATION, LEAST_RATIO, LEAST_SHARE, RELATIVE_ALLOWANCE, ABSOLUTE_ALLOWANCE),
        *(_MOST_LINES, len(_LEVELS)),
    )
    first = priced = 0
    while first < count:
        useful = min(threads, (count - first) // _WORTH_A_THREAD[batch.assets - 1])
        end = build[1].hoc_direct(batch.assets, bool(settings.greeks), arrays, policy, first, count, useful, _TURN)
        done = int(np.count_nonzero(columns["converged"][first:end]))
        advance(done)
        first, priced = end, priced + done
    return priced
