"""The errors and warnings that gpu-hoc raises."""

import sys
import warnings
from types import FrameType
from typing import Any


class InputError(ValueError):
    """Input that cannot be priced. The message names the field, the value, its position and a remedy."""


class BackendError(RuntimeError):
    """The back end or solver that was asked for cannot run here."""


class ConvergenceError(RuntimeError):
    """Some contracts missed their tolerance. `result` holds the batch; see its `converged`."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class GreeksWarning(UserWarning):
    """Some Greeks are past their allowance, or NaN because the price has a kink."""


class InputWarning(UserWarning):
    """Input that was priced but is probably a mistake, or a note on how a book was read."""


def warn_of_input(message: str) -> None:
    warn(message, InputWarning)


def warn(message: str, category: type[Warning]) -> None:
    """The warning points at the user's own line, however deep in the package it arose."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("gpu_hoc", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
