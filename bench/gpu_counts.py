"""Counts all that a CUDA kernel does in a launch, warp by warp, with no GPU.

The kernel's source runs in the emulator, compiled to scalar x86-64 code with a counter on each stretch between two
branches. Those instructions stand for the card's. What only serves x86's few registers is left out.
"""

import functools
import os
import re
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

from emulation import emulator

_FLAGS = "-std=c++17", "-O2", "-w", "-mfma", "-fno-tree-vectorize", "-fno-math-errno", "-mno-red-zone", "-fno-pie"
_COUNTER = "\tpushq %rax\n\tmovq {0}, %rax\n\tleaq 1(%rax), %rax\n\tmovq %rax, {0}\n\tpopq %rax"
_IN_DOUBLE = re.compile(r"v(add|sub|mul|min|max|u?comi|round|cmp\w*|fn?m(add|sub)\d+)sd")
# A card has no instruction for these. They are taken as so many in all, and so many in double precision.
_EXPANDED = {
    re.compile(r"v(div|sqrt)sd\b"): (20, 9),
    re.compile(r"(call|jmp)\s+(exp|log|pow|erf|sin|cos|a?tan|hypot)\w*(@PLT)?$"): (50, 25),
    re.compile(r"i?div[lq]\b"): (20, 0),
}


class Counted(NamedTuple):
    """One launch."""

    kernel: str
    threads: int
    shared_bytes: int
    instructions: np.ndarray  # (blocks, warps, 3): all, those in double precision, and loads and stores


@contextmanager
def counting():
    """Yields a list, which each launch in the emulator joins."""
    launches, launch = [], emulator.launch

    def counted(source, name, sanitizer, blocks, threads, shared_bytes, *rest):
        (program, costs), path = _built(source, name), Path(emulator.BUILDS.name, "counts")
        with mock.patch.object(emulator, "program", lambda *_: program), mock.patch.dict(os.environ, COUNTS=str(path)):
            found = launch(source, name, sanitizer, blocks, threads, shared_bytes, *rest)
        times = np.fromfile(path, np.int64).reshape(blocks, threads // 32, len(costs))
        launches.append(Counted(name, threads, shared_bytes, times @ costs))
        return found

    with mock.patch.object(emulator, "launch", counted):
        yield launches


@functools.cache
def _built(source, name):
    """The program, and the instructions of each of its stretches."""
    folder = Path(tempfile.mkdtemp(dir=emulator.BUILDS.name))
    unrolled = source.replace('_Pragma("unroll")', '_Pragma("GCC unroll 16")').replace('"unroll 1"', '"GCC unroll 1"')
    (folder / "source.h").write_text("#undef HOC_CHECK_BOUNDS\n" + unrolled, encoding="utf-8")
    includes = "-include", emulator.HERE / "shim.h", "-include", folder / "source.h"
    compile_it = "g++", *_FLAGS, *includes, f"-DKERNEL={name}", "-S", emulator.HERE / "launcher.cpp", "-o", "-"
    lines, costs, is_new = [], [], True
    for line in subprocess.check_output(compile_it, text=True).splitlines():
        if re.match(r"\t[a-z]", line):
            if is_new:
                lines.append(_COUNTER.format(f"%fs:times_run@tpoff+{8 * len(costs)}"))
                costs.append(np.zeros(3))
            costs[-1] += _cost(line.strip())
            is_new = line.startswith("\tj")
        is_new |= line.endswith(":")
        lines.append(line)
    (folder / "kernel.s").write_text("\n".join([*lines, ""]), encoding="utf-8")
    sources = folder / "kernel.s", Path(__file__).with_name("counted.cpp")
    link = "-std=c++17", "-O2", "-no-pie", "-pthread", "-Wl,--wrap=pthread_create", f"-DSTRETCHES={len(costs)}"
    subprocess.run(["g++", *link, *sources, "-o", folder / "built"], check=True)
    return folder / "built", np.array(costs)


def _cost(instruction):
    for pattern, (every, double) in _EXPANDED.items():
        if pattern.match(instruction):
            return every, double, 0
    name = instruction.split()[0]
    in_memory = "(" in instruction and not name.startswith("lea") and not re.search(r"\(%r[si]p", instruction)
    if re.match(r"v?mov|push|pop|nop|endbr|cltq|vzero", name):
        return in_memory, 0, in_memory
    return 1 + in_memory, bool(_IN_DOUBLE.match(name)), in_memory
