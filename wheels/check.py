"""Holds the wheels in dist/ to this checkout's own build, which the tests hold to references.

The Linux wheel is installed with no compiler, outside the checkout. The kernels' calls for some contracts are stored
with their results, and made again in the Windows libraries under Wine and in the Arm one under qemu-user.
"""

import ctypes
import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np

import gpu_hoc as hoc
from cross import DIST, PLATFORMS, ZIG, run
from gpu_hoc.backends import host
from gpu_hoc.backends.tasks import lattice_workspace

PERFORM, LATTICE, ONE_EUROPEAN = range(3)
# Of the largest result of a call. Grids in single precision round differently with other vectors, as does the tape.
AGREEMENT = {PERFORM: 1e-6, LATTICE: 1e-5, ONE_EUROPEAN: 1e-8}
EMULATORS = {"linux": [], "windows": ["wine"], "linux-arm": ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"]}


def price_some_of_everything():
    smile = hoc.Smile([1] * 4, [60, 80, 100, 125], [0.33, 0.29, 0.25, 0.225])
    for assets in (1, 2, 3):
        # With equal volatilities, rounding would choose the principal axes.
        market = hoc.Market(spot=100, vol=[0.25, 0.3, 0.2][:assets], rate=0.04, correlation=0.4)
        for exercise in ("european", "american"):
            option = hoc.Option(hoc.Min(), "put", strike=100, maturity=1, exercise=exercise)
            hoc.price(option, market, greeks=assets < 3, tol=1e-4)
        note = hoc.Autocallable(
            [0.5, 1], initial=100, coupon=0.03, knock_in=0.7, knock_in_times="daily", issuer_call=True
        )
        hoc.price(note, market, tol=1e-3)
        hoc.price(
            note.as_product(), hoc.Market(spot=[100] * assets, vol=smile, correlation=0.85), greeks=True, tol=1e-3
        )
    family = hoc.Market(spot=[[100, 95], [104, 99], [97, 108]], vol=0.25, correlation=0.85)
    hoc.price(note, family, tol=1e-3)


def stored_calls():
    """Each is its kind, its two inputs, the size of its workspace, its numbers, and its results."""
    calls, perform, lattice, library = [], host._perform, host.run_lattice, host.widest()[1]
    european = library.hoc_price_one_european

    def on_perform(library, task, dimensions, contracts, table, out, stages, keep, grain, size, budget):
        perform(library, task, dimensions, contracts, table, out, stages, keep, grain, size, budget)
        numbers = dimensions, task, len(contracts), stages, keep
        calls.append((PERFORM, contracts.tobytes(), table.tobytes(), 8 * size, numbers, out.copy()))
        return out

    def on_lattice(library, program, budget):
        out = lattice(library, program, budget)
        inputs = program.code.tobytes(), program.table.tobytes() + program.variation.tobytes()
        numbers = program.marches, len(program.table), program.outputs
        calls.append((LATTICE, *inputs, 8 * lattice_workspace(program), numbers, out.copy()))
        return out

    def on_european(shared, terms, out):
        european(shared, terms, out)
        calls.append((ONE_EUROPEAN, shared, terms, 0, (), np.frombuffer(out, ctypes.c_double).copy()))

    with mock.patch.multiple(host, _perform=on_perform, run_lattice=on_lattice):
        library.hoc_price_one_european = on_european
        price_some_of_everything()
    assert {call[0] for call in calls} == set(AGREEMENT)
    return calls


def replay(platform, calls, scratch):
    folder, (target, tag) = scratch / platform, PLATFORMS[platform]
    zipfile.ZipFile(next(DIST.glob(f"*-{tag}.whl"))).extractall(folder)
    run(*ZIG, "cc", "-target", target, Path(__file__).with_name("replay.c"), "-o", folder / "replay.exe")
    widest = 2
    for library in sorted(folder.glob("gpu_hoc/backends/_host*")):
        if int(library.stem[-1]) > widest:
            print(f"{platform}, {library.name}: not run, as this processor lacks its vectors")
            continue
        command = *EMULATORS[platform], folder / "replay.exe", library, scratch / "calls", folder / "results"
        widest = int(subprocess.check_output(command, env=os.environ | {"WINEDEBUG": "-all"}))
        found = np.split(np.fromfile(folder / "results"), np.cumsum([call[-1].size for call in calls])[:-1])
        gaps = [
            np.abs(own - call[-1].ravel()).max() / np.abs(call[-1]).max() / AGREEMENT[call[0]]
            for own, call in zip(found, calls, strict=True)
        ]
        print(f"{platform}, {library.name}: {len(calls)} calls, the largest gap {np.max(gaps):.2g} of what is allowed")
        assert np.max(gaps) <= 1


def install_on_linux(scratch):
    run(sys.executable, "-m", "venv", scratch / "env")
    no_compiler = os.environ | {"CC": "false", "CXX": "false"}
    run(scratch / "env/bin/pip", "install", "--quiet", *DIST.glob(f"*-{PLATFORMS['linux'][1]}.whl"), env=no_compiler)
    done = subprocess.run(
        [scratch / "env/bin/gpu-hoc", "sweep", "--count", "5"], cwd=scratch, capture_output=True, text=True
    )
    print(done.stderr.strip())
    assert "by numpy/fused" in done.stderr


def main():
    calls = stored_calls()
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        with open(scratch / "calls", "wb") as file:
            for kind, first, second, work, numbers, out in calls:
                head = kind, len(first), len(second), work, out.nbytes, *numbers, *[0] * (6 - len(numbers))
                file.write(np.array(head, dtype=np.int64).tobytes() + first + second)
        install_on_linux(scratch)
        for platform in EMULATORS:
            replay(platform, calls, scratch)


if __name__ == "__main__":
    main()
