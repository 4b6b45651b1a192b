"""CSV and its kin. The header is the row that holds the wanted names, which also settles the
separator and the encoding."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from statistics import median_low
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from lit_drl.datasets.tables.names import matches
from lit_drl.datasets.tables.table import Block, Table
from lit_drl.errors import ConfigError

SEPARATORS = (",", ";", "\t", "|", " ")
LEGACY_ENCODINGS = ("cp1252", "mac-roman", "cp850", "cp1250", "cp1251", "cp932", "gb18030", "cp949")
LAST_HEADER_ROW = 100
HEAD_BYTES, BLOCK_CHARACTERS = 2**20, 2**21
MOST_LINES_IN_A_CELL = 1000
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_READ_ERRORS = (OSError, EOFError, UnicodeError, lzma.LZMAError, zlib.error, csv.Error)


class Layout(NamedTuple):
    encoding: str
    separator: str
    lines_before: int  # the header
    header: list[str]


def open_text(path: Path, name: str, wanted: Sequence[str], encoding: str | None) -> Table:
    try:
        with _open_bytes(path) as file:
            head = file.read(HEAD_BYTES)
    except _READ_ERRORS as error:
        raise ConfigError(f"Cannot read {name}: {error}.") from None
    layouts = [
        layout
        for each in _encodings(head, name, encoding)
        for layout in _layouts(head, each, wanted)
    ]
    if not layouts:
        raise ConfigError(f"{name} is empty.")
    layout = max(layouts, key=lambda scored: scored[0])[1]
    return Table(name, layout.header, _blocks(path, name, layout))


def _open_bytes(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        start = file.read(8)
    opener = next((each for mark, each in _OPENERS.items() if start.startswith(mark)), open)
    return opener(path, "rb")


def _encodings(head: bytes, name: str, given: str | None) -> Sequence[str]:
    if given is not None:
        try:
            b" ".decode(given, "ignore")
        except (LookupError, TypeError):
            raise ConfigError(f"encoding must be one such as 'cp1252', not {given!r}.") from None
        return [given]
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return [encoding]
    even, odd = head[:200:2].count(0), head[1:200:2].count(0)
    if max(even, odd) > 4 * min(even, odd) + len(head[:200]) // 8:  # UTF-16 of mostly ASCII
        return ["utf-16-be" if even > odd else "utf-16-le"]
    if head[:200].rstrip(b"\0").count(0) > 4:
        raise ConfigError(f"{name} is neither text nor Parquet. Save it as CSV or as Parquet.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return [*LEGACY_ENCODINGS, "utf-8"]
    return ["utf-8"]


def _layouts(head: bytes, encoding: str, wanted: Sequence[str]) -> Iterator[tuple[Any, Layout]]:
    """Each line that may be the header, with a score. Of equals, the first counts."""
    text = io.StringIO(head.decode(encoding, "backslashreplace"), newline=None)
    lines = list(islice(text, LAST_HEADER_ROW))
    for separator in SEPARATORS:
        if separator != "," and not any(separator in line for line in lines):
            continue
        rows = [_cells(line, separator) for line in lines]
        widths = Counter(len(row) for row in rows if any(row))
        for at, row in enumerate(rows):
            if any(row):
                is_data = at > 0 and _is_mostly_numbers(lines[at])
                found = 0 if is_data else sum(bool(matches(each, row)) for each in wanted)
                is_table = len(row) > 1 and widths[len(row)] >= max(widths.values()) / 2
                is_full = sum(map(bool, row)) > len(row) / 2
                is_split = is_table and separator != " "
                score = (found, not is_data, is_split, is_table, is_full)
                yield score, Layout(encoding, separator, at, row)


def _cells(line: str, separator: str) -> list[str]:
    line = line.strip().removeprefix("#").strip() if separator == " " else line
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _is_mostly_numbers(line: str) -> bool:
    words = re.findall(r"[^\s,;|\"]+", line)
    return sum(bool(re.match(r"[-+.]*\d", word)) for word in words) > len(words) / 2


def _blocks(path: Path, name: str, layout: Layout) -> Iterator[Block]:
    try:
        with io.TextIOWrapper(_open_bytes(path), layout.encoding, "backslashreplace") as file:
            for _ in range(layout.lines_before + 1):
                file.readline()
            row = layout.lines_before + 2  # as a spreadsheet numbers them
            while text := _whole_rows(file):
                block = _parsed(text, row, name, layout)
                row += len(block.rows)
                yield block.without(_repeated_headers(block, layout.header))
    except _READ_ERRORS as error:
        raise ConfigError(f"Cannot read {name}: {error}.") from None


def _whole_rows(file: IO[str]) -> str:
    pieces = [file.read(BLOCK_CHARACTERS) + file.readline()]
    quotes = pieces[0].count('"')
    while quotes % 2 and len(pieces) < MOST_LINES_IN_A_CELL and (line := file.readline()):
        pieces.append(line)
        quotes += line.count('"')
    return "".join(pieces)


def _parsed(text: str, first_row: int, name: str, layout: Layout) -> Block:
    text = text.rstrip("\0") or "\n"  # which a power cut can leave at a file's end
    if layout.separator == " ":
        text = re.sub(r"(?m)^ | $", "", re.sub(r"[ \t]+", " ", text))
    if '"' in text:
        _require_closed_quotes(text, first_row, name, layout.separator)
    names = [str(at) for at in range(len(layout.header))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text.encode()),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**30),
            pyarrow.csv.ParseOptions(
                delimiter=layout.separator, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
        columns = [column.combine_chunks() for column in table.columns]
    except pa.ArrowInvalid:
        columns = _uneven_rows(text, first_row, name, layout)
    return Block(np.arange(first_row, first_row + len(columns[0])), columns)


def _require_closed_quotes(text: str, first_row: int, name: str, separator: str) -> None:
    """A quote that is left open would swallow the rows after it."""
    if text.count('"') % 2 == 0:
        return
    rows = 0
    try:
        for _ in csv.reader(io.StringIO(text), delimiter=separator, strict=True):
            rows += 1
    except csv.Error:
        raise ConfigError(f"{name}, row {first_row + rows}: a quote is never closed.") from None


def _uneven_rows(text: str, first_row: int, name: str, layout: Layout) -> list[Any]:
    """Slower, for comments, and for empty cells that were added or left out at a row's end."""
    width = len(layout.header)
    rows = list(csv.reader(io.StringIO(text), delimiter=layout.separator, skipinitialspace=True))
    rows = [
        [] if row and row[0].startswith(("#", "```")) and len(row) != width else row for row in rows
    ]
    # If most rows leave out their last cells, those are empty. Else a short row has lost one.
    lengths = [len(row) for row in rows if any(map(str.strip, row))]
    needed = min(width, median_low(lengths or [0]))
    for number, row in enumerate(rows, first_row):
        is_short = len(row) < needed and any(map(str.strip, row))
        if is_short or any(map(str.strip, row[width:])):
            is_split = len(row) > width and layout.separator == ","
            raise ConfigError(
                f"{name}, row {number}: it has {len(row)} cells, but the header has {width}. It "
                f"starts with {layout.separator.join(row)[:60]!r}."
                + " A number with a decimal comma needs quotes, or another separator."
                * is_split
            )
    return [
        pa.array([row[at] or None if at < len(row) else None for row in rows], pa.string())
        for at in range(width)
    ]


def _repeated_headers(block: Block, header: list[str]) -> np.ndarray:
    """A logger that appends to its file may write the header each time that it starts."""

    def is_title(at: int, column: Any) -> Any:
        return pc.equal(pc.utf8_trim(column.fill_null(""), " \ufeff"), header[at])

    return block.where_all(is_title)
