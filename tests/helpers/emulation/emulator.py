"""Builds CUDA source with g++ and runs it as blocks of OS threads, under a sanitizer if asked."""

import ctypes
import functools
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
BUILDS = tempfile.TemporaryDirectory(prefix="gpu-hoc-emulator-")
_REPORTS = {"ASAN_OPTIONS": "detect_leaks=0", "TSAN_OPTIONS": "halt_on_error=1:history_size=2"}


class KernelFaultError(Exception):
    """The emulated kernel crashed, or a sanitizer stopped it."""


def _compile(source, *arguments):
    folder = Path(tempfile.mkdtemp(dir=BUILDS.name))
    (folder / "source.h").write_text(re.sub(r'_Pragma\("unroll.*"\)', "", source), encoding="utf-8")
    includes = ["-include", HERE / "shim.h", "-include", folder / "source.h"]
    build = ["g++", "-std=c++17", "-O1", "-g1", "-pthread", *includes, *arguments, "-o", folder / "built"]
    done = subprocess.run(build, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder / "built"


@functools.cache
def program(source, name, sanitizer):
    flags = [f"-fsanitize={sanitizer}", "-fno-sanitize-recover=all"] if sanitizer else []
    return _compile(source, f"-DKERNEL={name}", *flags, HERE / "launcher.cpp")


def launch(source, name, sanitizer, blocks, threads, shared_bytes, arrays, numbers):
    """Returns what the kernel leaves in the last three arrays."""
    head = np.array([blocks, threads, shared_bytes, *numbers, *(a.nbytes for a in arrays)], dtype=np.int64)
    done = subprocess.run(
        [*fixed_addresses(), program(source, name, sanitizer)],
        input=b"".join(a.tobytes() for a in (head, *arrays)),
        capture_output=True,
        env=os.environ | _REPORTS,
        timeout=300,
    )
    if done.returncode:
        raise KernelFaultError(f"exit status {done.returncode}: {done.stderr.decode()[:4000]}")
    ends = np.cumsum([0, *(array.nbytes for array in arrays[2:])])
    each = zip(arrays[2:], ends, ends[1:], strict=False)
    return [np.frombuffer(done.stdout[first:end], array.dtype).reshape(array.shape) for array, first, end in each]


@functools.cache
def fixed_addresses():
    """Older sanitizers crash under the wide address randomisation of recent Linux kernels."""
    prefix = ["setarch", os.uname().machine, "-R"]
    works = shutil.which("setarch") and subprocess.run([*prefix, "true"], capture_output=True).returncode == 0
    return prefix if works else []


@functools.cache
def elementwise(in_params, out_params, operation, preamble):
    """The kernel as a function of one element's inputs, which returns its outputs."""
    types = {"float64": ("double", ctypes.c_double), "int32": ("int", ctypes.c_int)}
    inputs, outputs = ([word.split() for word in params.split(",")] for params in (in_params, out_params))
    declared = [f"const {types[t][0]} {n}" for t, n in inputs] + [f"{types[t][0]}& {n}" for t, n in outputs]
    source = f'{preamble}\nextern "C" void element({", ".join(declared)}) {{ {operation}; }}'
    function = ctypes.CDLL(str(_compile(source, "-shared", "-fPIC", "-x", "c++", os.devnull))).element

    def call(*values):
        results = [types[t][1]() for t, _ in outputs]
        function(*(types[t][1](v) for (t, _), v in zip(inputs, values, strict=True)), *map(ctypes.byref, results))
        return tuple(result.value for result in results)

    return call
