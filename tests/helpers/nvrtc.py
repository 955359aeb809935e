"""NVRTC 12 or 13 straight from NVIDIA's wheels, and what the code that it makes is like. Needs no GPU and no CuPy."""

import ctypes
import functools
import re
from pathlib import Path

from gpu_hoc.backends import launch


def _installed(pattern):
    import nvidia

    return next(path for folder in nvidia.__path__ for path in sorted(Path(folder).glob(pattern)))


@functools.cache
def _library(version):
    ctypes.CDLL(str(_installed(f"*/lib/libnvrtc-builtins.so.{version}*")), ctypes.RTLD_GLOBAL)
    return ctypes.CDLL(str(_installed(f"*/lib/libnvrtc.so.{version}")))


def build(name, architecture, version=13):
    """The compiler's log, and the binary."""
    library, program = _library(version), ctypes.c_void_p()
    library.nvrtcCreateProgram(ctypes.byref(program), launch.source().encode(), b"kernel.cu", 0, None, None)
    library.nvrtcAddNameExpression(program, name.encode())
    options = [*launch.OPTIONS, "-ftz=true", f"-arch=sm_{architecture}", "--device-as-default-execution-space"]
    options.append("--ptxas-options=-v")
    failed = library.nvrtcCompileProgram(
        program, len(options), (ctypes.c_char_p * len(options))(*map(str.encode, options))
    )

    def fetch(what):
        size = ctypes.c_size_t()
        getattr(library, f"nvrtcGet{what}Size")(program, ctypes.byref(size))
        getattr(library, f"nvrtcGet{what}")(program, buffer := ctypes.create_string_buffer(size.value))
        return buffer.raw

    return "error: " * bool(failed) + fetch("ProgramLog").decode(), b"" if failed else fetch("CUBIN")


def registers(log):
    return int(re.search(r"Used (\d+) registers", log)[1])


def spilled(log):
    return sum(map(int, re.findall(r"(\d+) bytes spill stores", log)))
