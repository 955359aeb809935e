"""NVRTC 12 or 13 straight from NVIDIA's wheels, and what the code that it makes is like. Needs no GPU and no CuPy."""

import ctypes
import functools
import re
import subprocess
import tempfile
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


def functions(binary):
    """The lines of machine code of each function, by its mangled name."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(binary)
        file.flush()
        text = subprocess.check_output([_installed("*/bin/nvdisasm"), "-c", file.name], text=True)
    parts = re.split(r"^\s*\.type\s+(\S+),@function\s*$", text, flags=re.MULTILINE)
    return {name: body.splitlines() for name, body in zip(parts[1::2], parts[2::2], strict=True)}


def loops(lines):
    """The operations of each loop: from a label to the last branch back to it."""
    labels = {match[1]: n for n, line in enumerate(lines) if (match := re.match(r"(\.L_x_\d+):", line))}
    ends = {}
    for number, line in enumerate(lines):
        if (match := re.search(r"BRA.*`\((\.L_x_\d+)\)", line)) and labels.get(match[1], number) < number:
            ends[labels[match[1]]] = number
    return [operations(lines[start : end + 1]) for start, end in ends.items()]


def operations(lines):
    return [match[1] for line in lines if (match := re.search(r"\*/\s+(?:@!?U?P\w+\s+)?([A-Z][A-Z0-9_]*)", line))]
