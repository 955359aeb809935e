"""Output files. Each is replaced only once its successor is whole."""

import gzip
import os
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from ...support.errors import InputError
from ...support.extras import require
from ..cells.numbers import Marks
from . import parquet
from .csv_writer import Write, csv_writer
from .xlsx_writer import xlsx_writer

_FORMATS = {".xlsx": "xlsx", ".parquet": "parquet", ".pq": "parquet", ".gz": "gzip"}
# Names that promise a format which is not written. Any other name gets CSV.
_NOT_WRITTEN = (".xls", ".xlsm", ".xlsb", ".ods", ".json", ".tsv")


@dataclass(frozen=True)
class Heading:
    """What a writer knows before the first row."""

    names: Sequence[str]
    types: Sequence[Any]  # each column's Arrow type or NumPy dtype, or None where it has neither
    numeric: Mapping[int, Marks] = field(default_factory=dict)  # the columns whose text is meant as numbers
    only_numbers: Sequence[int] = ()  # those of them that hold nothing else
    title: Sequence[str] = ()  # lines to put above the header of a CSV file


def check_output(path: str | os.PathLike[str]) -> str:
    """Raises now what writing would raise after the work, and returns the format."""
    target = Path(path)
    kind = _FORMATS.get(target.suffix.lower(), "csv")
    inner = Path(target.stem).suffix.lower() if kind == "gzip" else ""
    if target.suffix.lower() in _NOT_WRITTEN or inner in _NOT_WRITTEN or inner in _FORMATS:
        raise InputError(f"cannot write {target}: end the name in .csv, .csv.gz, .xlsx or .parquet")
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"cannot write {target}: name a file in a folder that exists")
    if kind == "parquet":
        parquet.library("writing Parquet")
    if kind == "xlsx":
        require("openpyxl", "xlsx", "writing a workbook")
    return kind


@contextmanager
def atomic(path: str | os.PathLike[str], just_before: Callable[[], object] = int) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` if the block ends well, and vanishes if not."""
    if os.path.exists(path) and not os.path.isfile(path):
        with open(path, "wb") as device:
            yield device
        return
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name[:200]}.{os.urandom(4).hex()}.tmp")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        just_before()
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def open_output(
    path: str | os.PathLike[str], heading: Heading, just_before: Callable[[], object] = int
) -> Iterator[Write]:
    kind = check_output(path)
    with atomic(path, just_before) as file:
        if kind == "xlsx":
            with xlsx_writer(file, heading.names, heading.numeric) as write:
                yield write
        elif kind == "parquet":
            numeric = {number: heading.numeric[number] for number in heading.only_numbers}
            with parquet.parquet_writer(file, heading.names, heading.types, numeric) as write:
                yield write
        else:
            opened: Any = gzip.GzipFile("", "wb", 6, file, mtime=0) if kind == "gzip" else nullcontext(file)
            with opened as text:
                text.write("".join(f"{line}\n" for line in heading.title).encode("utf-8", "replace"))
                yield csv_writer(text, heading.names)
