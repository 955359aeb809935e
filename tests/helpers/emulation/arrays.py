"""Device arrays for the stand-in: a distinct type that never moves to or from the host by itself."""

import operator
from collections import Counter

import numpy as np

events = Counter()  # of uploads, downloads, synchronisations and launches
calls = set()  # of CuPy: (qualified name, number of positional arguments, keywords)


def record(name, arguments=(), keywords=()):
    calls.add((name, len(arguments), tuple(keywords)))


def unwrap(value):
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, list | tuple):
        return type(value)(map(unwrap, value))
    return value.device_data if isinstance(value, DeviceArray) else value


class DeviceArray:
    __array_ufunc__ = None

    def __init__(self, data):
        self.device_data = np.asarray(data)

    shape = property(lambda self: self.device_data.shape)
    ndim = property(lambda self: self.device_data.ndim)
    __cuda_array_interface__ = property(lambda self: {"shape": self.shape})

    def __array__(self, *arguments, **keywords):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __bool__(self):
        raise TypeError("the stand-in refuses a hidden synchronisation")

    def __len__(self):
        return len(self.device_data)

    def get(self):
        events.update(["download", "synchronise"])
        return self.device_data.copy()

    def __getitem__(self, index):
        return DeviceArray(self.device_data[_index(index)])

    def __setitem__(self, index, value):
        self.device_data[_index(index)] = unwrap(value)


def _index(index):
    index = unwrap(index)
    if isinstance(index, np.ndarray) and index.dtype == bool:
        events["synchronise"] += 1
    return index


def _method(name):
    def method(self, *arguments, **keywords):
        record(f"cupy.ndarray.{name}", (self, *arguments), keywords)
        return DeviceArray(getattr(self.device_data, name)(*unwrap(arguments), **keywords))

    return method


def _operator(name, reflected):
    function = getattr(operator, name)
    return lambda self, other: DeviceArray(function(*unwrap((other, self) if reflected else (self, other))))


for _name in ("reshape", "ravel", "max", "astype"):
    setattr(DeviceArray, _name, _method(_name))
for _name in ("add", "sub", "mul", "truediv", "pow", "matmul"):
    setattr(DeviceArray, f"__{_name}__", _operator(_name, False))
    setattr(DeviceArray, f"__r{_name}__", _operator(_name, True))
for _name in ("lt", "le", "gt", "ge", "eq", "ne"):
    setattr(DeviceArray, f"__{_name}__", _operator(_name, False))
