"""What a book may hold at most, and how much of it is in memory at once."""

MAX_CELL = 32_767  # characters, as in Excel
MAX_COLUMNS = 1_000
MAX_LINE = 1 << 20  # characters
MAX_XLSX_BYTES = 2 << 30  # unpacked
MAX_XLSX_TEXT_BYTES = 256 << 20  # the shared strings, which are read whole
MAX_XLSX_ROWS = 1_048_576
HEADER_SEARCH_ROWS = 100

CHUNK_CELLS = 400_000
CHUNK_CHARACTERS = 800_000  # small enough for a chunk's cells to stay in the cache
