"""Compiles the CPU kernels for each vector width, and the CSV fast paths. Without a compiler the install goes on."""

import copy
import platform
import runpy
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

RECIPE = runpy.run_path("wheels/recipe.py")


class BuildKernels(build_ext):
    """Builds plain shared libraries, which any Python loads with ctypes."""

    def finalize_options(self):
        super().finalize_options()
        self.force = True
        self.parallel = self.parallel or len(RECIPE["FEATURES"])

    def get_export_symbols(self, ext):
        return []

    def get_ext_filename(self, fullname):
        return str(Path(*fullname.split("."))) + (".dll" if sys.platform == "win32" else ".so")

    def build_extension(self, ext):
        # The variants share one source, so each needs its own folder for the object file.
        builder = copy.copy(self)
        builder.build_temp = str(Path(self.build_temp, ext.name))
        RECIPE["write_header"](builder.build_temp)
        ext.include_dirs = [builder.build_temp]
        build_ext.build_extension(builder, ext)


class ForEveryPython(bdist_wheel):
    def get_tag(self):
        return "py3", "none", super().get_tag()[2]


setup(
    cmdclass={"build_ext": BuildKernels, "bdist_wheel": ForEveryPython},
    ext_modules=[
        Extension(
            library.name,
            [library.source],
            extra_compile_args=[*library.flags, *(f"-m{feature}" for feature in library.features)],
            extra_link_args=["-pthread"],
            optional=True,
        )
        for library in RECIPE["libraries"](platform.machine().lower() in ("x86_64", "amd64"))
    ],
)
