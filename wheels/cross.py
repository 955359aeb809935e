"""Builds a wheel for each platform into dist/, with Zig as the cross-compiler. Arguments name the platforms."""

import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from recipe import ROOT, libraries, write_header

# Each with Zig's target, and the wheel's tag.
PLATFORMS = {
    "linux": ("x86_64-linux-gnu.2.17", "manylinux2014_x86_64"),
    "linux-arm": ("aarch64-linux-gnu.2.17", "manylinux2014_aarch64"),
    "windows": ("x86_64-windows-gnu", "win_amd64"),
    "macos-arm": ("aarch64-macos.11.0", "macosx_11_0_arm64"),
    "macos": ("x86_64-macos.11.0", "macosx_11_0_x86_64"),
}
ZIG = sys.executable, "-m", "ziglang"
# A helper thread has half a megabyte of stack on macOS.
CHECKS = "-Werror=frame-larger-than", "-Wframe-larger-than=131072", "-Wno-nullability-completeness"
BUILT = ROOT / "build/wheels"
DIST = ROOT / "dist"


def run(*command, **how):
    subprocess.run(list(map(str, command)), check=True, **how)


def compile_library(platform, library):
    target = PLATFORMS[platform][0]
    path = BUILT / platform / (library.name.replace(".", "/") + (".dll" if "windows" in target else ".so"))
    path.parent.mkdir(parents=True, exist_ok=True)
    processor = "-target", target, f"-mcpu={'+'.join(['baseline', *library.features])}"
    options = *processor, *library.flags, *CHECKS, "-shared", "-fPIC", "-s", f"-I{BUILT}"
    run(*ZIG, "c++", *options, ROOT / library.source, "-o", path)
    return path


def without_libraries(scratch):
    """The folder of an unpacked wheel, which is built from a copy of the tracked files with no compiler."""
    tracked = subprocess.check_output(["git", "ls-files", "-z"], cwd=ROOT, text=True).split("\0")
    for name in filter(None, tracked):
        (scratch / "source" / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, scratch / "source" / name)
    quietly = {"env": os.environ | {"CC": "false", "CXX": "false"}, "capture_output": True}
    run(sys.executable, "-m", "build", "--wheel", "--outdir", scratch, scratch / "source", **quietly)
    run(sys.executable, "-m", "wheel", "unpack", "--dest", scratch / "plain", *scratch.glob("*.whl"), **quietly)
    return next((scratch / "plain").iterdir())


def pack(platform, plain, built, scratch):
    tree = Path(shutil.copytree(plain, scratch / platform / plain.name))
    for path in built:
        shutil.copy(path, tree / path.relative_to(BUILT / platform))
    (record,) = tree.glob("*.dist-info/WHEEL")
    lines = [line for line in record.read_text().splitlines() if line and not line.startswith("Tag:")]
    record.write_text("\n".join([*lines, f"Tag: py3-none-{PLATFORMS[platform][1]}", ""]))
    run(sys.executable, "-m", "wheel", "pack", "--dest-dir", DIST, tree)


def main(platforms):
    if unknown := set(platforms) - set(PLATFORMS):
        sys.exit(f"no platform {', '.join(unknown)}; choose from {', '.join(PLATFORMS)}")
    write_header(BUILT)
    DIST.mkdir(exist_ok=True)
    with (
        tempfile.TemporaryDirectory() as folder,
        ThreadPoolExecutor(int(os.environ.get("JOBS", os.cpu_count()))) as pool,
    ):
        plain = without_libraries(Path(folder))
        compiled = {
            platform: [
                pool.submit(compile_library, platform, each) for each in libraries("x86" in PLATFORMS[platform][0])
            ]
            for platform in platforms or PLATFORMS
        }
        for platform, futures in compiled.items():
            pack(platform, plain, [future.result() for future in futures], Path(folder))


if __name__ == "__main__":
    main(sys.argv[1:])
