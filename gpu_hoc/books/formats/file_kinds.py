"""Tells what kind of file a book is from its first bytes, and names the kinds that cannot be read."""

import re
import zipfile
from typing import IO, NoReturn

from ...support.errors import InputError

_READABLE = {b"PK\x03\x04": "xlsx", b"PAR1": "parquet", b"\x1f\x8b": "gzip"}
_OTHERS = {
    rb"\xd0\xcf\x11\xe0": "an old xls file, or a workbook with a password",
    rb"%PDF-": "a PDF document",
    rb"ARROW1\0|FEA1|\xff\xff\xff\xff": "an Arrow or Feather file",
    rb"SQLite format 3": "an SQLite database",
    rb"BZh\d1AY": "a bzip2 archive",
    rb"\xfd7zXZ": "an xz archive",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive",
    rb"7z\xbc\xaf": "a 7z archive",
    rb"Rar!\x1a": "a RAR archive",
    rb"(?s:.{257})ustar[\0 ]": "a tar archive",
    rb"\x89HDF": "an HDF5 file",
    rb"\x93NUMPY": "a NumPy file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"\x89PNG": "a PNG image",
    rb"\xff\xd8\xff": "a JPEG image",
    rb"GIF8[79]a": "a GIF image",
    rb"Obj\x01": "an Avro file",
    rb"\{\\rtf": "an RTF document",
}
_ZIPPED = {
    "xl/workbook.bin": "a binary xlsb workbook",
    "content.xml": "an OpenDocument (ods) file",
    "word/document.xml": "a Word document",
    "Index/Document.iwa": "a Numbers document",
}
_MARKUP = {
    r"<!doctype html|<html|<table": "an HTML page",
    r"<\?xml|<\w+[^>\n]*>": "an XML file",
    r"\{\s*\"|\[\s*[\[{\"]": "JSON",
}


def kind_of(file: IO[bytes]) -> str:
    """One of "xlsx", "parquet", "gzip" and "text"."""
    head = file.read(4096)
    file.seek(0)
    for pattern, name in _OTHERS.items():
        if re.match(pattern, head):
            refuse(name)
    kind = next((kind for magic, kind in _READABLE.items() if head.startswith(magic)), "text")
    if kind == "xlsx":
        _refuse_other_zip(file)
    # Text has next to no control characters. UTF-16 and UTF-32 may look otherwise, but start with a mark or with ASCII.
    controls = len(re.findall(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]", head))
    if kind == "text" and controls > len(head) / 20 and head.count(0) < len(head) / 4 and head[0] < 0xFE:
        refuse("a binary file of an unknown kind")
    return kind


def refuse_markup(text: str) -> None:
    """For text that has no header."""
    for pattern, name in _MARKUP.items():
        if re.match(pattern, text.lstrip()[:1000], re.IGNORECASE):
            refuse(name)


def refuse(name: str) -> NoReturn:
    raise InputError(f"the book is {name}: save it as CSV (which may be gzipped), plain xlsx or Parquet")


def _refuse_other_zip(file: IO[bytes]) -> None:
    try:
        with zipfile.ZipFile(file) as archive:
            names = set(archive.namelist())
    except (zipfile.BadZipFile, ValueError, OSError):
        return  # the workbook's reader reports the damage
    finally:
        file.seek(0)
    for part, name in _ZIPPED.items():
        if part in names:
            refuse(name)
    if "[Content_Types].xml" not in names:
        refuse("a zip archive")
