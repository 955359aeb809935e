"""Finds the encoding of a text file."""

import codecs
import re
from typing import IO

from ..notes import Notes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BLOCK = 1 << 20
# The commonest first.
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp949", "big5", "cp850"]
_CODE_PAGES += ["mac_roman"]
# What a number may hold beyond ASCII: currency signs, separators of thousands, dashes and wide forms.
_NUMBER = re.compile("[\0-\x7f£€¥\xa0’–−\u3000％-９￡￥]*")


def detect_encoding(file: IO[bytes], notes: Notes) -> str:
    head = file.read(4096)
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if head.count(0) > len(head) / 4:
        width = "32" if head.count(0) > len(head) * 0.6 else "16"
        return f"utf-{width}-{'be' if head[::2].count(0) > head[1::2].count(0) else 'le'}"
    file.seek(0)
    decoder, block = codecs.getincrementaldecoder("utf-8")(), b""
    try:
        while block := file.read(_BLOCK):
            decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        name = _guess_code_page(block)
        notes.tell(f"the book is not UTF-8, and is read as {name}; if its text looks wrong, name its --encoding")
        return name
    return "utf-8"


def _guess_code_page(block: bytes) -> str:
    """Numbers such as £1,200 narrow the choice to the code pages that keep them numbers. Words decide the rest."""
    from charset_normalizer import from_bytes

    cells = [cell for cell in re.split(rb"[,;|\t\r\n]", block) if not cell.isascii()][:2000]
    amounts = {cell for cell in cells if re.search(rb"\d", cell) and not re.search(rb"[A-Za-z]", cell)}
    kept = {page: {c for c in amounts if _NUMBER.fullmatch(c.decode(page, "replace"))} for page in _CODE_PAGES}
    numbers = max(kept.values(), key=len)
    numbers = numbers if 2 * len(numbers) > len(amounts) else set()
    pages = [page for page in _CODE_PAGES if len(kept[page]) >= len(numbers)]
    words = b" ".join(cell for cell in cells if cell not in numbers)
    matches = from_bytes(words, cp_isolation=pages) if words else None
    if not matches or (best := matches.best()) is None:
        return pages[0]
    # A short sample fits many code pages about equally well; then the commonest is the best bet.
    usual = [match for match in matches if pages[0] in match.could_be_from_charset]
    return pages[0] if usual and usual[0].chaos <= best.chaos + 0.05 else best.encoding
