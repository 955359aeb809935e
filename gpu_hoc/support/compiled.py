"""Loads the shared libraries that the package's build compiles. Each of them is optional."""

import ctypes
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any


class StaleLibraryError(RuntimeError):
    """A library was built from other sources than those that are installed."""


def load_library(
    stem: Path, signatures: Mapping[str, tuple[Any, ...]], fingerprint: int | None = None
) -> ctypes.CDLL | None:
    """`signatures` gives each function's result type, and then its arguments' types."""
    path = stem.with_suffix(".dll" if sys.platform == "win32" else ".so")
    try:
        library = ctypes.CDLL(str(path))
    except OSError:
        return None
    if fingerprint is not None and _fingerprint_of(library) != fingerprint:
        raise StaleLibraryError(f"{path.name} was built from other sources; reinstall gpu-hoc")
    if not all(hasattr(library, name) for name in signatures):
        return None  # left by an editable install of older sources
    for name, (returns, *arguments) in signatures.items():
        getattr(library, name).restype, getattr(library, name).argtypes = returns, arguments
    return library


def _fingerprint_of(library: ctypes.CDLL) -> int | None:
    return ctypes.c_longlong.in_dll(library, "hoc_fingerprint").value if hasattr(library, "hoc_fingerprint") else None
