"""Fills a declared record of arrays and numbers by the names of its fields."""

import functools
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..checks import Array
from ..declarations import Strided

_ABSENT = (0, 0, 0, 0)


class HostCall:
    """A record that points at arrays on the host. Pass it to a kernel; it keeps any copies alive."""

    def __init__(
        self, record: Any, inputs: Mapping[str, Array], outputs: Mapping[str, Array], numbers: Mapping[str, float]
    ) -> None:
        self._arrays = {
            name: a if a.dtype == np.float64 and a.flags.aligned else a.astype(np.float64) for name, a in inputs.items()
        }
        self._arrays.update(outputs)
        places = {name: (array.ctypes.data, *array.strides, 0, 0)[:4] for name, array in self._arrays.items()}
        self._as_parameter_ = pack(record, places, numbers)


def pack(record: Any, places: Mapping[str, tuple[int, ...]], numbers: Mapping[str, float]) -> bytes:
    """`places` has each array's address and strides. An output that is not wanted may be left out."""
    layout, arrays, scalars = _layout(record)
    if unknown := (places.keys() - arrays) | (numbers.keys() - scalars):
        raise KeyError(f"{record.__name__} has no field {', '.join(sorted(unknown))}")
    return layout.pack(*(n for name in arrays for n in places.get(name, _ABSENT)), *map(numbers.__getitem__, scalars))


@functools.cache
def _layout(record: Any) -> tuple[struct.Struct, list[str], list[str]]:
    arrays = [name for name, kind in record._fields_ if kind is Strided]
    scalars = [name for name, _ in record._fields_[len(arrays) :]]
    if set(arrays) & set(scalars):
        raise TypeError(f"{record.__name__} must list its arrays first")
    return struct.Struct(f"{4 * len(arrays)}q{len(scalars)}d"), arrays, scalars
