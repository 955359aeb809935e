"""A strict imitation of the parts of CuPy 14.2 that gpu-hoc may use. Anything else is an AttributeError."""

import functools
import re
import sys
import threading
from dataclasses import dataclass, field
from types import ModuleType, SimpleNamespace

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from gpu_hoc.backends import cupy_backend
from gpu_hoc.engine import choose_backend
from gpu_hoc.scheme.declarations import LATTICE_BLOCKS, Task

from . import emulator
from .arrays import DeviceArray, calls, events, record, unwrap

_FUNCTIONS = (
    "abs ascontiguousarray concatenate exp full log maximum minimum moveaxis ones sqrt take where zeros zeros_like"
)
_C_TYPES = {"const double*": "f8", "double*": "f8", "unsigned*": "u4", "int": np.int32, "long long": np.int64}
ERRORS = {
    "cupy.cuda.compiler.CompileException": Exception,
    "cupy.cuda.nvrtc.NVRTCError": RuntimeError,
    "cupy.cuda.runtime.CUDARuntimeError": RuntimeError,
    "cupy.cuda.driver.CUDADriverError": RuntimeError,
    "cupy.cuda.memory.OutOfMemoryError": MemoryError,
}


@dataclass
class Machine:
    """The imitated GPU. Tests change it to plant faults."""

    properties: dict = field(
        default_factory=lambda: {
            "name": b"Stand-in", "major": 8, "minor": 0, "totalGlobalMem": 4 << 30,
            "multiProcessorCount": 2, "sharedMemPerBlockOptin": 64 << 10, "cooperativeLaunch": 1,
        }
    )  # fmt: skip
    devices: object = 1  # or an exception to raise
    compile_error: object = None
    launch_error: object = None
    most_contracts: int = 10**9  # in one launch, before memory runs out
    solver_fault: object = None  # "stall", "nan", or "boast": success with a large true residual
    output_factor: float = 1.0
    sanitizer: object = None
    edit: object = str  # of the kernel source
    taken: int = 0  # bytes that other programs hold
    uploaded: int = 0  # bytes
    idle: int = 0  # bytes in the pool
    runtime: int = 13_000
    instead: object = None  # of the emulator: takes the arrays and the numbers of a launch
    launches: list = field(default_factory=list)
    current: object = field(default_factory=threading.local)
    events = events
    calls = calls


def install(monkeypatch):
    machine = Machine()
    events.clear()
    monkeypatch.setattr(cupy_backend, "_started_in", set())
    monkeypatch.setattr(choose_backend, "STARTING_A_GPU", 0)
    errors = {name.split(".")[-1]: type(name.split(".")[-1], (base,), {}) for name, base in ERRORS.items()}
    machine.errors = SimpleNamespace(**errors)

    def device_count():
        if isinstance(machine.devices, Exception):
            raise machine.devices
        return machine.devices

    def device(number):
        """It has no __exit__, which would go back to device 0 and create a context there."""

        def use():
            record("cupy.cuda.Device.use", (None,))
            machine.current.device = number

        def synchronize():
            record("cupy.cuda.Device.synchronize", (None,))
            events["synchronise"] += 1

        return SimpleNamespace(use=use, synchronize=synchronize)

    def pool():
        def free_bytes():
            record("cupy.cuda.MemoryPool.free_bytes", (None,))
            return machine.idle

        def free_all_blocks():
            record("cupy.cuda.MemoryPool.free_all_blocks", (None,))
            machine.idle = 0

        return SimpleNamespace(free_bytes=free_bytes, free_all_blocks=free_all_blocks)

    def asarray(array):
        assert isinstance(array, np.ndarray) and array.dtype.kind in "fiu", "CuPy has no structured arrays"
        events["upload"] += 1
        machine.uploaded += array.nbytes
        return DeviceArray(array.copy())

    def on_device(function):
        return lambda *arguments, **keywords: DeviceArray(function(*unwrap(arguments), **keywords))

    contents = {f"cupy.{name}": on_device(getattr(np, name)) for name in _FUNCTIONS.split()} | {
        "cupy.asarray": asarray,
        "cupy.asnumpy": lambda array: array.get(),
        "cupy.empty": lambda size, dtype: DeviceArray(np.full(size, np.nan, dtype)),
        "cupy.ElementwiseKernel": _elementwise,
        "cupy.RawModule": lambda **keywords: _module(machine, **keywords),
        "cupy.get_default_memory_pool": pool,
        "cupy.cuda.Device": device,
        "cupy.cuda.runtime.getDeviceCount": device_count,
        "cupy.cuda.runtime.getDevice": lambda: 0,
        "cupy.cuda.runtime.getDeviceProperties": lambda number: machine.properties,
        "cupy.cuda.runtime.memGetInfo": lambda: (
            (total := machine.properties["totalGlobalMem"]) - machine.taken,
            total,
        ),
        "cupy.cuda.runtime.runtimeGetVersion": lambda: machine.runtime,
        "cupy.cuda.runtime.driverGetVersion": lambda: 13000,
        "cupyx.scipy.sparse.csr_matrix": _Matrix,
        "cupyx.scipy.sparse.linalg.bicgstab": lambda *a, **k: _bicgstab(machine, *a, **k),
        "cupyx.scipy.sparse.linalg.cg": _cg,
        "cupyx.scipy.sparse.linalg.splu": _splu,
    }
    modules = {}

    def module(name):
        if name not in modules:
            modules[name] = ModuleType(name)
            monkeypatch.setitem(sys.modules, name, modules[name])
            if "." in name:
                setattr(module(name.rpartition(".")[0]), name.rpartition(".")[2], modules[name])
        return modules[name]

    for name, function in contents.items():
        setattr(module(name.rpartition(".")[0]), name.rpartition(".")[2], _recorded(name, function))
    for name in ERRORS:
        setattr(module(name.rpartition(".")[0]), name.rpartition(".")[2], errors[name.rpartition(".")[2]])
    modules["cupy"].__version__ = "14.2.0"
    machine.names = [*contents, *ERRORS]
    return machine


def _recorded(name, function):
    def call(*arguments, **keywords):
        record(name, arguments, keywords)
        return function(*arguments, **keywords)

    return call


def _elementwise(in_params, out_params, operation, name, preamble):
    def call(*arguments):
        arguments = unwrap(arguments)
        assert [str(a.dtype) for a in arguments] == [word.split()[0] for word in in_params.split(",")]
        element = np.vectorize(emulator.elementwise(in_params, out_params, operation, preamble))
        return tuple(map(DeviceArray, element(*arguments)))

    return call


def _module(machine, code, options, name_expressions, enable_cooperative_groups):
    assert isinstance(options, tuple)

    def get_function(name):
        record("cupy.RawModule.get_function", (None, name))
        if machine.compile_error:
            raise machine.compile_error
        assert name in name_expressions
        return _Kernel(machine, code, name, enable_cooperative_groups)

    return SimpleNamespace(get_function=get_function)


class _Kernel:
    __slots__ = ("code", "cooperative", "machine", "max_dynamic_shared_size_bytes", "name")

    def __init__(self, machine, code, name, cooperative):
        self.machine, self.code, self.name, self.cooperative = machine, code, name, cooperative
        self.max_dynamic_shared_size_bytes = 48 << 10

    def __call__(self, grid, block, arguments, *, shared_mem):
        machine, card = self.machine, self.machine.properties
        record("cupy.RawKernel.__call__", (self, grid, block, arguments), ["shared_mem"])
        assert machine.current.device == 0, "this thread has not selected the device"
        assert len(grid) == len(block) == 1 and all(type(n) is int for n in (*grid, *block, shared_mem))
        most_threads, declared = _signature(self.code)
        assert block[0] <= most_threads
        assert shared_mem <= self.max_dynamic_shared_size_bytes <= max(card["sharedMemPerBlockOptin"], 48 << 10)
        for argument, declaration in zip(arguments, declared, strict=True):
            wanted = _C_TYPES[" ".join(declaration.split()[:-1])]
            if "*" in declaration:
                assert argument.device_data.dtype == wanted and argument.device_data.flags.c_contiguous
            else:
                assert type(argument) is wanted
        arrays, numbers = unwrap(arguments[:5]), arguments[5:]
        if numbers[3] > 1:
            resident = card["multiProcessorCount"] * (LATTICE_BLOCKS if self.name.endswith(f"{Task.LATTICE:d}>") else 1)
            assert self.cooperative and grid[0] <= resident, "blocks would wait for ever"
        if machine.launch_error:
            raise machine.launch_error
        if numbers[0] > machine.most_contracts:
            raise machine.errors.OutOfMemoryError("out of memory")
        events["launch"] += 1
        machine.launches.append(
            SimpleNamespace(
                name=self.name,
                blocks=grid[0],
                threads=block[0],
                team=numbers[3],
                shared=shared_mem,
                count=numbers[0],
                table=arrays[1],
            )
        )
        if machine.instead:
            machine.instead(arrays, numbers)
            return
        source = machine.edit(self.code)
        arrays[-3][...], arrays[-2][...], out = emulator.launch(
            source, self.name, machine.sanitizer, grid[0], block[0], shared_mem, arrays, numbers
        )
        arrays[-1][...] = np.where(np.abs(out) > 1e-300, out * machine.output_factor, out)


@functools.cache
def _signature(code):
    """The most threads that the kernel takes, and its parameters."""
    parameters = re.search(r"\brun\((const double\*.*?)\)", code, re.DOTALL)[1].split(",")
    return int(re.search(r"__launch_bounds__\((\d+)", code)[1]), parameters


class _Matrix:
    def __init__(self, parts, shape=None):
        if scipy.sparse.issparse(parts):
            assert parts.dtype == np.float64 and parts.has_canonical_format
            self.matrix = parts.tocsr()
            events["upload"] += 3
            return
        data, indices, indptr = unwrap(parts)
        assert (data.dtype, indices.dtype, indptr.dtype) == (np.float64, np.int32, np.int32)
        self.matrix = scipy.sparse.csr_matrix((data, indices, indptr), shape=shape)
        self.matrix.check_format()
        assert self.matrix.has_canonical_format, "cuSPARSE needs sorted columns with no duplicates"
        events["synchronise"] += 1

    def __matmul__(self, vector):
        assert vector.ndim in (1, 2)
        return DeviceArray(self.matrix @ vector.device_data)


def _bicgstab(machine, matrix, rhs, *, rtol, maxiter):
    b = rhs.device_data
    if machine.solver_fault in ("stall", "nan"):
        return DeviceArray(b * (np.nan if machine.solver_fault == "nan" else 0)), maxiter
    if b @ b < np.finfo(float).eps ** 2:
        return DeviceArray(0 * b), -10  # breaks down on a tiny right-hand side
    rtol = max(rtol, 1e-4) if machine.solver_fault == "boast" else rtol
    count = lambda x: events.update({"synchronise": 5})  # noqa: E731
    return DeviceArray(scipy.sparse.linalg.bicgstab(matrix.matrix, b, rtol=rtol, maxiter=maxiter, callback=count)[0]), 0


def _splu(matrix, *, permc_spec):
    factors = scipy.sparse.linalg.splu(matrix.matrix.tocsc(), permc_spec=permc_spec)
    return SimpleNamespace(solve=lambda rhs: DeviceArray(factors.solve(rhs.device_data)))


def _cg(matrix, rhs, x0=None, *, rtol, maxiter):
    """Started from an exact solution, it runs to the end and returns NaN."""
    start = 0 * rhs.device_data if x0 is None else x0.device_data
    if not (rhs.device_data - matrix.matrix @ start).any():
        return DeviceArray(start * np.nan), maxiter
    x, info = scipy.sparse.linalg.cg(matrix.matrix, rhs.device_data, start, rtol=rtol, maxiter=maxiter)
    return DeviceArray(x), info
