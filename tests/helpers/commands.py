"""Runs the installed gpu-hoc command in a process of its own, and makes books for it."""

import csv
import io
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import openpyxl

COMMAND = Path(sys.executable).with_name("gpu-hoc")
HEADER = "id,kind,strike,maturity,rate,spot1,vol1,weight1"
CALL = "A,call,100,1,0.05,100,0.25,1"


@dataclass(frozen=True)
class Done:
    status: int
    out: str
    err: str

    @property
    def rows(self):
        return list(csv.DictReader(io.StringIO(self.out, newline="")))

    @property
    def prices(self):
        """None where a row has no price."""
        return [float(cell) if cell else None for cell in self["price"]]

    def __getitem__(self, name):
        return [row[name] for row in self.rows]


def gpu_hoc(*arguments, **options):
    done = subprocess.run([COMMAND, *map(str, arguments)], capture_output=True, timeout=120, **options)
    assert b"Traceback" not in done.stderr, done.stderr.decode()
    return Done(done.returncode, done.stdout.decode(), done.stderr.decode())


def price(book, *flags):
    """`book` is a path, or the bytes or text to pipe in."""
    if isinstance(book, Path):
        return gpu_hoc("price", book, *flags)
    return gpu_hoc("price", "-", *flags, input=book.encode() if isinstance(book, str) else book)


def as_text(rows, **dialect):
    buffer = io.StringIO()
    csv.writer(buffer, **dialect).writerows(rows)
    return buffer.getvalue()


def workbook_bytes(rows, edit=None):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    if edit:
        edit(book)
    book.save(buffer)
    return buffer.getvalue()
