"""The records that describe work to a back end; kernels/contract.cuh is their twin.

Grids are arrays of shape (count, points, ...), with grid axis 0 last.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..checks import Array

# Half the support of the smoothing kernel, in cells.
MARGIN = 3


class Payoff(IntEnum):
    BASKET = 0
    MAX = 1
    MIN = 2


class Exercise(IntEnum):
    NONE = 0
    EVERY_STEP = 1
    ON_DATE = 2  # after the stage's last step


# With t the fraction of the life that has passed, term k is worth
# amount[k] exp(growth[k] t + load[k] . x), discounted to today. After the assets comes minus the strike.
CONTRACT = np.dtype(
    [
        ("amount", "f8", 4),
        ("growth", "f8", 4),
        ("load", "f8", (3, 3)),
        ("payoff", "f8"),
        ("sign", "f8"),  # +1 for a call, -1 for a put
        ("spacing", "f8", 2),  # widest gap between quadrature lines on axes 1 and 2; 0 turns smoothing off
        ("correlation", "f8"),  # what is left in x; asset axes only, like the next two
        ("drift", "f8", 2),
        ("compact", "f8"),  # 1 for the compact scheme, 0 for the standard one
    ]
)


class Stage(NamedTuple):
    """Equal steps back in time from t = `start`, on a grid with x = 0 at node points // 2."""

    points: int
    h: float
    steps: int
    dt: float
    start: float
    exercise: Exercise

    @property
    def nodes(self) -> Array:
        return (np.arange(self.points) - self.points // 2) * self.h

    @property
    def explicit(self) -> bool:
        """Whether the implicit side of a step in principal axes is the identity."""
        return abs(3 * self.dt - self.h**2) <= 1e-14 * self.h**2
