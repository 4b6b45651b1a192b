"""A table of any origin, as a header and blocks of rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


class Block(NamedTuple):
    rows: np.ndarray  # each one's number, for messages
    columns: list[Any]  # Arrow arrays

    def without(self, is_dropped: np.ndarray) -> "Block":
        if not is_dropped.any():
            return self
        kept = pa.array(~is_dropped)
        return Block(self.rows[~is_dropped], [column.filter(kept) for column in self.columns])

    def where_all(self, test: Callable[[int, Any], Any]) -> np.ndarray:
        """The rows in which every column passes. Most fail at the first."""
        passes = np.ones(len(self.rows), bool)
        for at, column in enumerate(self.columns):
            if passes.any():
                passes &= flags(test(at, column))
        return passes


@dataclass(frozen=True)
class Table:
    name: str
    header: list[str]
    blocks: Iterator[Block]
    row_label: Callable[[int], Any] = int

    def filled_blocks(self) -> Iterator[Block]:
        """Without the rows that are empty in every column, even in those that are not used."""
        for block in self.blocks:
            block = block.without(block.where_all(lambda _, column: _is_blank(column)))
            if len(block.rows):
                yield block

    def place(self, row: int | np.integer, column: str) -> str:
        return f"{self.name}, row {self.row_label(int(row))}, column {column}"


def is_text(column: Any) -> bool:
    return str(column.type) in ("string", "large_string")


def flags(column: Any) -> np.ndarray:
    return column.fill_null(False).to_numpy(zero_copy_only=False)


def _is_blank(column: Any) -> Any:
    if is_text(column):
        return pc.equal(pc.utf8_trim_whitespace(column), "").fill_null(True)
    return column.is_null(nan_is_null=True)
