"""The errors and the warning that gpu-hoc raises."""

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
    """Some Greeks are NaN, because the price has no such derivative or it could not be resolved."""
