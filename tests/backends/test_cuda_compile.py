"""NVRTC compiles every kernel for every architecture, and every launch shape fits. Needs no GPU."""

import contextlib
import functools
import inspect
import itertools
import re
from importlib import import_module

import numpy as np
import pytest

import nvrtc
from emulation import standin as imitation
from gpu_hoc.backends import launch
from gpu_hoc.backends.tasks import EUROPEANS, TRANSPOSED, Marches, adi_workspace, workspace
from gpu_hoc.engine import choose_backend as choose
from gpu_hoc.engine.selfcheck import Kernel, disagreement
from gpu_hoc.scheme.adi.program import Launch
from gpu_hoc.scheme.declarations import LATTICE_BLOCKS, Run, Stage, Task
from grids import MARCHES

pytestmark = pytest.mark.kernels

# Shared memory that a block may opt in to, in KiB, from NVIDIA's table of compute capabilities.
SHARED = {60: 48, 70: 96, 75: 64, 80: 163, 90: 227, 120: 99}
REGISTERS_A_BLOCK = 65_536


@pytest.fixture(autouse=True)
def cupy_on_nvrtc_13():
    """CuPy takes any NVRTC that is already loaded, so it must choose before the oldest cards load theirs."""
    from cupy.cuda import nvrtc as compiler

    assert compiler.getVersion()[0] == 13


def compile_log(source, name, options, architecture):
    from cupy._core.core import assemble_cupy_compiler_options
    from cupy.cuda import nvrtc as compiler

    program = compiler.createProgram(source, "kernel.cu", (), ())
    if name:
        compiler.addNameExpression(program, name)
    # The three that CuPy's compiler module adds, and the request for a report.
    added = ["-ftz=true", f"-arch=sm_{architecture}", "--device-as-default-execution-space", "--ptxas-options=-v"]
    try:
        compiler.compileProgram(program, [*assemble_cupy_compiler_options(options), *added])
    except compiler.NVRTCError:
        return "error: " + compiler.getProgramLog(program)
    return compiler.getProgramLog(program)


def complaints(log, threads=launch.THREADS):
    found = [line for line in log.splitlines() if re.search("warning|error", line, re.IGNORECASE)]
    found = [line for line in found if "Architectures prior to" not in line]
    found += re.findall(r"[1-9]\d* bytes spill \w+", log)
    found += re.findall(r"\d+ bytes smem", log)  # the launch shapes count on all of it being dynamic
    registers = [int(count) for count in re.findall(r"Used (\d+) registers", log)]
    if not registers or -(-max(registers) // 8) * 8 * threads > REGISTERS_A_BLOCK:
        found.append(f"registers: {registers}")
    return found


@pytest.mark.parametrize("architecture", SHARED)
def test_raw_kernels_compile_cleanly(architecture):
    """CUDA 13 has dropped the two oldest."""
    for instance in launch.INSTANCES:
        name = launch.kernel_name(*instance)
        if architecture < 75:
            log = nvrtc.build(name, architecture, version=12)[0]
        else:
            log = compile_log(launch.source(), name, launch.OPTIONS, architecture)
        assert complaints(log) == [], name
        if instance == (2, Task.MARCH_PRINCIPAL_AXES):
            assert nvrtc.registers(log) <= 128
        if instance == (2, Task.LATTICE):
            assert nvrtc.registers(log) * launch.THREADS * LATTICE_BLOCKS <= REGISTERS_A_BLOCK


@pytest.mark.parametrize("architecture", [each for each in SHARED if each >= 75])
@pytest.mark.parametrize("rank", [1, 2, 3])
def test_the_elementwise_kernel_compiles_cleanly(architecture, rank):
    """CuPy merges axes where it can, so the kernel may be built for arrays of any rank up to three."""
    import cupy
    from cupy._core import _carray, _kernel, _scalar

    kernel = cupy.ElementwiseKernel(**launch.stencil_kernel())

    def describe(kind, cls, dtype, ndim, contiguous):
        info = _kernel._ArgInfo.__new__(_kernel._ArgInfo)
        info.__setstate__((kind, contiguous, dtype, True, ndim, cls))
        return info

    infos = [
        describe(3, _scalar.CScalar, np.dtype(p.dtype), 0, True)
        if p.name in ("h", "plane")
        else describe(1, cupy.ndarray, np.dtype(p.dtype), rank, not p.is_const)
        for p in kernel.params[:-1]
    ] + [describe(2, _carray.Indexer, None, rank, True)]
    code = _kernel._get_elementwise_kernel_code(
        tuple(infos), _kernel._TypeMap(()), kernel.params, kernel.operation, kernel.name, kernel.preamble
    )
    assert "stencil_entry(h," in code
    headers = "#include <cupy/complex.cuh>\n#include <cupy/carray.cuh>\n"
    assert complaints(compile_log(headers + code, None, (), architecture), threads=128) == []


@pytest.mark.parametrize(
    ("body", "sign"),
    [
        ("int unused; x[0] = 1;", "warning"),
        ("x[0] = INFINITY;", "error"),
        ("double v[80]; _Pragma(\"unroll\") for (int i = 0; i < 80; ++i) v[i] = ((volatile double*)x)[i];"
         "_Pragma(\"unroll\") for (int i = 0; i < 80; ++i) ((volatile double*)x)[i] = v[79 - i];", "spill"),
    ],
)  # fmt: skip
def test_the_check_notices_planted_faults(body, sign):
    source = f'extern "C" __global__ void __launch_bounds__(1024) planted(double* x) {{ {body} }}'
    assert sign in " ".join(complaints(compile_log(source, None, launch.OPTIONS, 80)))


@pytest.mark.parametrize("architecture", SHARED)
def test_launch_shapes_fit_and_fill_the_device(architecture):
    limits = launch.Limits(80, SHARED[architecture] << 10, 2 << 30)
    sizes = itertools.product(launch.INSTANCES, (7, 33, 64, 109, 257, 400), (1, 2, 39, 41, 80, 100_000))
    for (dimensions, task), points, count in sizes:
        if task in EUROPEANS:
            shape = launch.europeans_shape(dimensions, task == EUROPEANS[1], count, limits)[0]
            assert shape.threads % 32 == 0 and 8 * shape.teams * shape.work_size <= limits.work_bytes
            continue
        if task == Task.LATTICE:
            continue
        if task == Task.ADI:
            run = Run(0, 0, 5, 1, 2, *[points] * dimensions, *[1] * (3 - dimensions), 0, 1, 0, 0, 0)
            shape = launch.adi_shape(Launch(dimensions, np.tile(run, (min(count, 2000), 1)), None, 1, None), limits)
            needed = adi_workspace(dimensions, run)
        else:
            stages = [Stage(points, 0.1, 1, 0.1, 1)]
            shape = launch.launch_shape(task, dimensions, [Marches(range(count), stages)], limits)
            needed = workspace(task, dimensions, stages, shape.blocks * shape.threads)
        assert shape.threads <= launch.THREADS and shape.threads % 32 == 0
        assert shape.shared_bytes <= limits.shared_bytes
        assert shape.shared_bytes // 8 + shape.work_size == needed
        assert shape.teams == 1 or 8 * shape.teams * shape.work_size <= limits.work_bytes
        if shape.blocks > 1:
            assert shape.teams * shape.blocks <= limits.processors and shape.shared_bytes == 0
        if task not in (*TRANSPOSED, Task.ADI) and points**dimensions > 100_000:
            assert shape.teams * shape.blocks > limits.processors / 2


def _parameters(target, name):
    """Of a Python function, or from the signature that Cython puts at the top of a docstring."""
    # A class may hand its arguments on to its bases.
    for each in [base.__init__ for base in target.__mro__] if isinstance(target, type) else [target]:
        with contextlib.suppress(TypeError, ValueError):
            found = inspect.signature(each).parameters
            if "kwargs" not in found:
                return list(found)
    text = re.search(rf"{name.rpartition('.')[2]}\((.*)\)", target.__doc__.strip().splitlines()[0])[1]
    return [re.sub(r"=.*", "", part).split()[-1] for part in text.split(",") if part.strip()]


def test_every_name_and_keyword_exists_in_the_real_cupy():
    with pytest.MonkeyPatch.context() as patch:
        choose.forget()
        machine = imitation.install(patch)
        machine.idle = 1 << 30
        assert disagreement(choose.choose_backend("cupy"), [Kernel(2, Task.SMOOTH), Kernel(1, Task.EUROPEANS)]) < 1e-10
        choose.choose_backend("cupy").describe()
        backend = choose.choose_backend("cupy")
        backend.limits = backend.limits._replace(updates=5000)
        MARCHES["one-american"].run(backend, "fused")
        MARCHES["two-min-call-american"].run(backend)
        choose.forget()
    assert len(machine.calls) > 25

    import cupy

    def real(name):
        if name.startswith("cupyx.scipy.sparse.linalg"):
            # It cannot be imported without cuBLAS and cuSPARSE, so its source speaks for it.
            folder = import_module("cupyx.scipy.sparse").__path__[0] + "/linalg"
            word = name.rpartition(".")[2]
            with open(f"{folder}/__init__.py") as exports:
                module = re.search(rf"(\w+) import {word}\b", exports.read())[1]
            with open(f"{folder}/{module}.py") as code:
                scope = {}
                exec(re.search(rf"^def {word}\(.*?\):", code.read(), re.DOTALL | re.MULTILINE)[0] + " pass", scope)
                return scope[word]
        import_module("cupyx.scipy.sparse")
        return functools.reduce(getattr, name.split(".")[1:], import_module(name.partition(".")[0]))

    for name in machine.names:
        assert callable(real(name))
    for name, base in imitation.ERRORS.items():
        assert issubclass(real(name), base)
    for name, positional, keywords in machine.calls:
        target = real(name)
        if isinstance(target, cupy.ufunc):
            assert (positional, keywords) == (target.nin, ())
        elif name == "cupy.RawKernel.__call__":
            assert re.search(r"\(self, grid, block, args, .*shared_mem=0\)", target.__doc__)
        elif keywords:
            accepted = _parameters(target, name)
            assert set(keywords) <= set(accepted), (name, keywords, accepted)
    assert inspect.isdatadescriptor(cupy.RawKernel.max_dynamic_shared_size_bytes)
    with open(import_module("cupy_backends.cuda.api.runtime").__file__, "rb") as module:
        binary = module.read()
    assert all(key.encode() in binary for key in machine.properties)
