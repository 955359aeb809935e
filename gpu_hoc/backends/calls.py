"""Fills a declared record of arrays and numbers by the names of its fields."""

import functools
import struct
from collections.abc import Mapping
from ctypes import addressof, c_char, sizeof
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ..scheme.declarations import Strided
from ..support.checks import Array

_DOUBLE, _NUMBERS = np.dtype(np.float64), sizeof(Strided) // 8


class HostCall:
    """A record that points at arrays on the host. Pass it to a kernel; it keeps any copies alive."""

    def __init__(
        self, record: Any, inputs: Mapping[str, Array], outputs: Mapping[str, Array], numbers: Mapping[str, float]
    ) -> None:
        self._arrays = {
            name: a if a.dtype is _DOUBLE and a.flags.aligned else a.astype(_DOUBLE) for name, a in inputs.items()
        }
        self._arrays.update(outputs)
        places = {
            name: (0, 0, _address(array), *array.strides, 0, 0)[:_NUMBERS] for name, array in self._arrays.items()
        }
        self._as_parameter_ = pack(record, places, numbers)


class Unexpanded(NamedTuple):
    """Each row of `values` serves `every` contracts in turn, and then the rows repeat."""

    values: Array
    every: int = 1


class DeviceCall:
    """A record followed by its inputs in one buffer, to upload, and the layout of one buffer for the outputs."""

    def __init__(
        self, record: Any, inputs: Mapping[str, Unexpanded], outputs: Mapping[str, Array], numbers: Mapping[str, float]
    ) -> None:
        places: dict[str, tuple[int, ...]] = {}
        parts, address = [], sizeof(record)
        for name, (values, every) in inputs.items():
            # An axis along which nothing changes goes up once.
            once = tuple(slice(None) if stride else slice(1) for stride in values.strides)
            parts.append(np.ascontiguousarray(values[once], _DOUBLE))
            strides = (stride * (size > 1) for stride, size in zip(parts[-1].strides, parts[-1].shape, strict=True))
            places[name] = (every, len(values), address, *strides, 0, 0)[:_NUMBERS]
            address += parts[-1].nbytes
        self._outputs, self._starts, self.output_size = outputs, {}, 0
        for name, array in outputs.items():
            self._starts[name] = 8 * self.output_size
            places[name] = (0, 0, 8 * self.output_size, *array.strides, 0, 0)[:_NUMBERS]
            self.output_size += -(-array.nbytes // 8)
        self.upload = np.concatenate([np.frombuffer(pack(record, places, numbers)), *parts], axis=None)

    def places(self) -> dict[str, Any]:
        """For one contract: what indexes each output in that buffer."""
        found = {
            name: self._starts[name] // 8 + np.arange(a.size).reshape(a.shape[1:]) for name, a in self._outputs.items()
        }
        return {name: place if place.ndim else int(place) for name, place in found.items()}

    def unpack(self, downloaded: Array) -> None:
        for name, array in self._outputs.items():
            array[...] = np.ndarray(array.shape, array.dtype, downloaded.data, self._starts[name])


def pack(record: Any, places: Mapping[str, tuple[int, ...]], numbers: Mapping[str, float]) -> bytes:
    """`places` has the numbers of each array's Strided record. An output that is not wanted may be left out."""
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
    return struct.Struct(f"{_NUMBERS * len(arrays)}q{len(scalars)}d"), dict.fromkeys(arrays, (0,) * _NUMBERS), scalars


def _address(array: Array) -> int:
    # NumPy's own way takes as long as a tenth of a price.
    return addressof(c_char.from_buffer(array.data)) if array.flags.carray and array.size else array.ctypes.data
