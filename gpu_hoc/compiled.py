"""Loads the shared libraries that the package's build compiles. Each of them is optional."""

import ctypes
from collections.abc import Mapping
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any


def load_library(stem: Path, signatures: Mapping[str, tuple[Any, ...]]) -> ctypes.CDLL | None:
    """`signatures` gives each function's result type, and then its arguments' types."""
    for suffix in EXTENSION_SUFFIXES:
        path = stem.with_name(stem.name + suffix)
        if path.exists():
            try:
                library = ctypes.CDLL(str(path))
            except OSError:
                return None
            if not all(hasattr(library, name) for name in signatures):
                return None  # left by an editable install of older sources
            for name, (returns, *arguments) in signatures.items():
                getattr(library, name).restype, getattr(library, name).argtypes = returns, arguments
            return library
    return None
