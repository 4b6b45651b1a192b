"""Opens a DataFrame, a Parquet file or a text file as a `Table`."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from lit_drl.datasets.tables.table import Block, Table
from lit_drl.datasets.tables.text import open_text
from lit_drl.errors import ConfigError, did_you_mean

BLOCK_ROWS = 2**15
_OTHER_FORMATS = {
    (".xlsx", ".xls", ".ods"): "Save it as CSV, or pass pandas.read_excel(path).",
    (".json", ".jsonl", ".ndjson"): "Pass pandas.read_json(path), with lines=True for JSON Lines.",
    (".pkl", ".pickle", ".pt"): "A pickle can run code, so it is never opened.",
    (".npy", ".npz", ".h5", ".hdf5"): "Load its arrays, and pass them to from_arrays.",
}


def open_table(source: Any, wanted: Sequence[str] = (), encoding: str | None = None) -> Table:
    if isinstance(source, str | os.PathLike):
        return _open_file(Path(source).expanduser(), str(source), wanted, encoding)
    import pandas as pd

    if hasattr(source, "to_pandas"):  # Arrow's and Polars's
        source = source.to_pandas()
    if not isinstance(source, pd.DataFrame):
        raise ConfigError(
            "A table must be the path of a CSV or Parquet file, or a DataFrame, not a "
            f"{type(source).__name__}."
        )
    index = source.index
    levels = [name for name in index.names if name is not None and name not in source.columns]
    header = [str(name) for name in (*source.columns, *levels)]
    columns = [source.iloc[:, at] for at in range(source.shape[1])]
    columns += [index.get_level_values(name).to_series() for name in levels]
    return Table("The table", header, _frame_blocks(columns, len(source)), index.__getitem__)


def _open_file(path: Path, name: str, wanted: Sequence[str], encoding: str | None) -> Table:
    if path.is_dir():
        raise ConfigError(f"{name} is a folder. Give one file, or join its tables in a DataFrame.")
    if not path.exists():
        siblings = os.listdir(path.parent) if path.parent.is_dir() else []
        raise ConfigError(f"There is no file {name}.{did_you_mean(path.name, siblings)}")
    for suffixes, remedy in _OTHER_FORMATS.items():
        if path.suffix.lower() in suffixes:
            raise ConfigError(f"{name} is neither CSV nor Parquet. {remedy}")
    try:
        with path.open("rb") as file:
            if file.read(4) != b"PAR1":
                return open_text(path, name, wanted, encoding)
        header = pyarrow.parquet.read_schema(path).names
    except (OSError, pa.ArrowException) as error:
        raise ConfigError(f"Cannot read {name}: {error}") from None
    return Table(name, header, _parquet_blocks(path, name))


def _parquet_blocks(path: Path, name: str) -> Iterator[Block]:
    start = 0
    try:
        with pyarrow.parquet.ParquetFile(path, pre_buffer=False, buffer_size=2**16) as file:
            for batch in file.iter_batches(BLOCK_ROWS, use_threads=False):
                yield Block(np.arange(start, start + len(batch)), [*map(_plain, batch.columns)])
                start += len(batch)
    except (OSError, pa.ArrowException) as error:
        raise ConfigError(f"Cannot read {name}: {error}") from None


def _frame_blocks(columns: list[Any], length: int) -> Iterator[Block]:
    for start in range(0, length, BLOCK_ROWS):
        rows = np.arange(start, min(start + BLOCK_ROWS, length))
        yield Block(rows, [_from_series(each.iloc[start : start + BLOCK_ROWS]) for each in columns])


def _from_series(series: Any) -> Any:
    try:
        return _plain(pa.array(series, from_pandas=True))
    except (pa.ArrowException, TypeError, ValueError, OverflowError):
        # Cells of several types, or matrices. As text they are read as a CSV's would be.
        cells = [cell.tolist() if hasattr(cell, "tolist") else cell for cell in series]
        return pa.array([*map(str, cells)], pa.string(), mask=series.isna().to_numpy())


def _plain(column: Any) -> Any:
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    return column.cast(pa.string()) if str(column.type) == "string_view" else column
