"""The shared records as NumPy sees them. Grids have the shape (count, points, ...), with grid axis 0 last."""

import numpy as np

from ..support.checks import Array
from .declarations import Contract, Stage

CONTRACT = np.dtype(Contract)


def nodes(stage: Stage) -> Array:
    """x along any one axis."""
    return (np.arange(stage.points) - stage.points // 2) * stage.h
