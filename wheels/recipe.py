"""What is compiled, and how. setup.py builds it for this machine, and wheels/cross.py for the others."""

from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
FLAGS = ["-std=c++17", "-O3", "-g0", "-fno-math-errno", "-fno-wrapv"]
# For each width of vector, in doubles, the x86-64 features that it needs. Every processor runs the first.
FEATURES = {2: [], 4: ["avx2", "fma"], 8: ["avx512f", "avx512vl", "avx512dq", "fma"]}
_PATH = ROOT / "gpu_hoc/scheme/declarations.py"
DECLARED = {"__name__": "declarations", "__file__": str(_PATH)}
# Setuptools runs setup.py with postponed annotations, and the header is written from evaluated ones.
exec(compile(_PATH.read_bytes(), _PATH, "exec", dont_inherit=True), DECLARED)


class Library(NamedTuple):
    name: str  # as a module's
    source: str
    features: list[str]
    flags: list[str]


def libraries(is_x86):
    kernels = ["-pthread", f"-DHOC_FINGERPRINT={DECLARED['fingerprint']()}"]
    for width, features in FEATURES.items():
        if is_x86 or not features:
            widest = ["-mprefer-vector-width=512"] * (width == 8)
            yield Library(f"gpu_hoc.backends._host{width}", "kernels/host.cpp", features, FLAGS + kernels + widest)
    yield Library("gpu_hoc.books.formats._plain", "gpu_hoc/books/formats/plain.cpp", [], FLAGS)


def write_header(folder):
    Path(folder).mkdir(parents=True, exist_ok=True)
    Path(folder, DECLARED["HEADER_NAME"]).write_text(DECLARED["header"](), encoding="utf-8")
