"""Fills a declared record of arrays and numbers by the names of its fields."""

import functools
import struct
from collections.abc import Mapping
from ctypes import addressof, c_char
from itertools import chain
from typing import Any

import numpy as np

from ..checks import Array
from ..declarations import Strided

_DOUBLE = np.dtype(np.float64)


class HostCall:
    """A record that points at arrays on the host. Pass it to a kernel; it keeps any copies alive."""

    def __init__(
        self, record: Any, inputs: Mapping[str, Array], outputs: Mapping[str, Array], numbers: Mapping[str, float]
    ) -> None:
        self._arrays = {
            name: a if a.dtype is _DOUBLE and a.flags.aligned else a.astype(_DOUBLE) for name, a in inputs.items()
        }
        self._arrays.update(outputs)
        places = {name: (_address(array), *array.strides, 0, 0)[:4] for name, array in self._arrays.items()}
        self._as_parameter_ = pack(record, places, numbers)


def pack(record: Any, places: Mapping[str, tuple[int, ...]], numbers: Mapping[str, float]) -> bytes:
    """`places` has each array's address and strides. An output that is not wanted may be left out."""
    layout, absent, scalars = _layout(record)
    arrays = {**absent, **places}
    if len(arrays) != len(absent) or len(numbers) != len(scalars):
        raise KeyError(f"{record.__name__} has no field {', '.join({*places, *numbers} - {*absent, *scalars})}")
    return layout.pack(*chain.from_iterable(arrays.values()), *map(numbers.__getitem__, scalars))


@functools.cache
def _layout(record: Any) -> tuple[struct.Struct, dict[str, tuple[int, ...]], list[str]]:
    arrays = [name for name, kind in record._fields_ if kind is Strided]
    scalars = [name for name, _ in record._fields_[len(arrays) :]]
    if set(arrays) & set(scalars):
        raise TypeError(f"{record.__name__} must list its arrays first")
    return struct.Struct(f"{4 * len(arrays)}q{len(scalars)}d"), dict.fromkeys(arrays, (0, 0, 0, 0)), scalars


def _address(array: Array) -> int:
    # NumPy's own way takes as long as a tenth of a price.
    return addressof(c_char.from_buffer(array.data)) if array.flags.carray and array.size else array.ctypes.data
