"""What curves, dividends and smiles share: each is immutable, and may stand for a batch of its kind."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..support.checks import Array
from ..support.errors import InputError


class Quotes(ABC):
    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """Of the batch."""

    @abstractmethod
    def one(self, position: tuple[int, ...]) -> Any: ...

    @property
    @abstractmethod
    def constant_until(self) -> tuple[float, float]:
        """The last maturity for which one number can stand for a single one of these, and that number."""

    def each(self) -> Array:
        """An array of single ones, in the batch's shape."""
        members = np.empty(self.shape, dtype=object)
        for position in np.ndindex(self.shape):
            members[position] = self.one(position) if position else self
        return members

    def _hold(self, **fields: Any) -> None:
        for name, value in fields.items():
            object.__setattr__(self, name, value)


def same_length(field: str, values: Array, count: int, one_serves_all: bool = False) -> Array:
    """With one value for each of `count` times on its last axis."""
    if values.ndim == 0 or (one_serves_all and values.shape[-1] == 1):
        if one_serves_all or count == 1:
            return np.broadcast_to(values, (*values.shape[:-1], count))
    elif values.shape[-1] == count:
        return values
    given = values.shape[-1] if values.ndim else 1
    raise InputError(
        f"{field} has {given} values, but there are {count} times: give {'one value, or ' * one_serves_all}one for each"
    )
