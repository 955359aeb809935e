"""Runs the benchmark, or the parts of it that are named, and prints Markdown tables."""

import importlib
import os
import platform
import sys
from pathlib import Path

PARTS = {
    "correlations": ("correlations", "run"),
    "peers": ("compare", "run"),
    "set-grids": ("compare", "on_set_grids"),
    "markets": ("markets", "run"),
    "notes": ("notes", "run"),
    "release": ("release", "run"),
    "index-notes": ("index_notes", "run"),
    "desk": ("desk", "run"),
    "corners": ("corners", "run"),
    "costs": ("costs", "run"),
    "threads": ("threads", "run"),
    "curves": ("curves", "run"),
    "books": ("books", "run"),
    "promise": ("promise", "on_all"),
    "lattice": ("promise", "on_notes"),
    "greeks": ("greeks", "run"),
    "smiles": ("smiles_audit", "run"),
    "figure": ("figure", "run"),
    "gpu-model": ("gpu_model", "run"),
    "gpu": ("costs", "on_gpu"),
}


def main(names):
    if unknown := set(names) - set(PARTS):
        sys.exit(f"no part {', '.join(unknown)}; choose from {', '.join(PARTS)}")
    # Before NumPy loads, so that no library takes a second core by itself.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    sys.path.insert(1, str(Path(__file__).parents[1] / "tests/helpers"))
    backend = importlib.import_module("gpu_hoc.backends.numpy_backend").NumpyBackend()
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {backend.describe()}")
    # The part "promise" includes "lattice".
    for name in names or [name for name in PARTS if name != "lattice"]:
        module, function = PARTS[name]
        getattr(importlib.import_module(module), function)()


if __name__ == "__main__":
    main(sys.argv[1:])
