"""Rows that are about a table's steps, and are none of them: its units and its totals."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pyarrow.compute as pc

from lit_drl.datasets.messages import warn
from lit_drl.datasets.tables.numbers import NumberReader
from lit_drl.datasets.tables.table import Block, Table, flags, is_text
from lit_drl.errors import ConfigError

MOST_ROWS_OF_UNITS = 3
_TOTAL = r"(?i)^\s*((grand )?totals?|sum|summe|gesamt|average|mean):?\s*$"


def data_blocks(table: Table, numeric: Mapping[int, Callable[[], NumberReader]]) -> Iterator[Block]:
    """`numeric` makes a reader for each column that must hold numbers."""
    for count, block in enumerate(table.filled_blocks()):
        if count == 0:
            block = _skipping(table, block, _units(block, numeric), "units")
        yield _skipping(table, block, _total(block), "a total")


def _skipping(table: Table, block: Block, rows: np.ndarray, what: str) -> Block:
    for row in block.rows[rows]:
        warn(f"{table.name}, row {table.row_label(int(row))} is taken for {what}, and left out.")
    return block.without(rows)


def _units(block: Block, numeric: Mapping[int, Callable[[], NumberReader]]) -> np.ndarray:
    """Rows without any number, between the header and the first that has one."""
    for row in range(min(len(block.rows), MOST_ROWS_OF_UNITS + 1)):
        has_words = False
        for at, new_reader in numeric.items():
            has_words |= block.columns[at][row].as_py() == "-"  # for no unit
            try:
                if not np.isnan(new_reader().read(block.columns[at][row : row + 1], str)).all():
                    return np.arange(len(block.rows)) < row
            except ConfigError:
                has_words = True
        if not has_words:
            break
    return np.zeros(len(block.rows), bool)


def _total(block: Block) -> np.ndarray:
    """The last row, if it alone has such a label."""
    labels, rows = block.columns[0], np.zeros(len(block.rows), bool)
    if (
        len(rows) > 1
        and is_text(labels)
        and flags(pc.match_substring_regex(labels[-1:], _TOTAL))[0]
    ):
        rows[-1] = not flags(pc.equal(labels[:-1], labels[-1])).any()
    return rows
