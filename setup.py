"""Compiles the CPU kernels for each vector width, and the CSV fast paths. Without a compiler the install goes on."""

import copy
import platform
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

FLAGS = ["-std=c++17", "-O3", "-g0", "-fno-math-errno", "-fno-wrapv"]
WIDTHS = {2: []}
if platform.machine() == "x86_64":
    WIDTHS[4] = ["-mavx2", "-mfma"]
    WIDTHS[8] = ["-mavx512f", "-mavx512vl", "-mavx512dq", "-mfma", "-mprefer-vector-width=512"]
DECLARED = {"__name__": "declarations", "__file__": "gpu_hoc/scheme/declarations.py"}
# Setuptools runs this file with postponed annotations, and the header is written from evaluated ones.
exec(compile(Path(DECLARED["__file__"]).read_bytes(), DECLARED["__file__"], "exec", dont_inherit=True), DECLARED)


class BuildKernels(build_ext):
    """Builds plain shared libraries, which the package loads with ctypes."""

    def finalize_options(self):
        super().finalize_options()
        self.force = True
        self.parallel = self.parallel or len(WIDTHS)

    def get_export_symbols(self, ext):
        return []

    def build_extension(self, ext):
        # The variants share one source, so each needs its own folder for the object file.
        builder = copy.copy(self)
        builder.build_temp = str(Path(self.build_temp, ext.name))
        Path(builder.build_temp).mkdir(parents=True, exist_ok=True)
        Path(builder.build_temp, DECLARED["HEADER_NAME"]).write_text(DECLARED["header"](), encoding="utf-8")
        ext.include_dirs = [builder.build_temp]
        build_ext.build_extension(builder, ext)


setup(
    cmdclass={"build_ext": BuildKernels},
    ext_modules=[
        Extension(
            f"gpu_hoc.backends._host{width}",
            ["kernels/host.cpp"],
            define_macros=[("HOC_FINGERPRINT", str(DECLARED["fingerprint"]()))],
            extra_compile_args=[*FLAGS, "-pthread", *flags],
            extra_link_args=["-pthread"],
            optional=True,
        )
        for width, flags in WIDTHS.items()
    ]
    + [
        Extension(
            "gpu_hoc.books.formats._plain", ["gpu_hoc/books/formats/plain.cpp"], extra_compile_args=FLAGS, optional=True
        )
    ],
)
