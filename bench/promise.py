"""How the true error compares with the tolerance and with the estimate, on random contracts."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np

import audits
from workloads import table

# Each family is cut into this many pieces, each with a seed of its own, for the cores to share.
PIECES = 10


def _piece(group, family, piece):
    family = getattr(audits, group)[family]
    count = len(range(piece, family.count, PIECES))
    return family.audit(np.random.default_rng([2026, piece, *family.name.encode()]), count)


def audited(group):
    """Each family's name, true errors and stated errors, and last those of all together."""
    every = []
    with ProcessPoolExecutor() as pool:
        families = getattr(audits, group)
        pieces = [[pool.submit(_piece, group, n, piece) for piece in range(PIECES)] for n in range(len(families))]
        for family, futures in zip(families, pieces, strict=True):
            every.append(np.vstack([future.result() for future in futures]))
            yield family, *every[-1].T
    yield audits.Family("All", sum(family.count for family in families), None), *np.vstack(every).T


def run(group="PRICES"):
    header = ("Contracts", "Count", "Refused", "Missed", "Largest error / allowed", "Errors above their estimate")
    rows = (
        (family.name, f"{len(true):,}", np.sum(~(stated <= 1)), np.sum(true > 1), f"{np.nanmax(true):.2f}",
         np.sum(true > stated))
        for family, true, stated in audited(group)
    )  # fmt: skip
    table("The accuracy promise", header, rows)


def on_all():
    run()
    on_notes()


def on_notes():
    run("NOTES")
