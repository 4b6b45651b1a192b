"""A column's cells as numbers, however they are written. A missing one is NaN."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lit_drl.datasets.tables.table import flags, is_text
from lit_drl.errors import ConfigError

Place = Callable[[int], str]
"""From a position in a block of one column, to its row and column."""

MISSING_WORDS = ("", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "nat", "null", "none", "-", "?")
FLAG_WORDS = {
    word: float(value)
    for value, words in enumerate(
        (
            "false f no n off falsch faux falso onwaar nein non",
            "true t yes y on wahr vrai verdadero vero verdadeiro waar ja oui",
        )
    )
    for word in words.split()
}
_WRITTEN_WITH = {
    decimal: rf"^[+-]?((\d+|[1-9]\d{{0,2}}([{group}]\d{{3}})+)([{decimal}]\d*)?|[{decimal}]\d+)"
    r"(e[+-]?\d+)?$"
    for decimal, group in (".,", ",.")
}
_SPACED_THOUSANDS = r"^[+-]?\d{1,3}([ ']\d{3})+([.,]\d*)?$"
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "−–’\xa0\u202f\u2009\u3000\u200b", "--'     "
)  # with the full-width forms
_VECTOR = r"^\s*((array|tensor)\(|\[|\(.*,(\s|\)))"


def _lower_case(cells: Any) -> Any:
    cells = cells.cast(pa.string()).fill_null("")
    if not flags(pc.string_is_ascii(cells)).all():
        plain = [unicodedata.normalize("NFC", x).translate(_TO_ASCII) for x in cells.to_pylist()]
        cells = pa.array(plain, pa.string())
    return pc.utf8_lower(pc.utf8_trim(cells, " \t\n\"'"))


def tidied(cells: Any) -> Any:
    """In lower case, without padding, currency signs and spaces between thousands."""
    cells = _lower_case(cells)
    cells = pc.replace_substring_regex(cells, r"\s*[$€£¥]\s*", "")
    cells = pc.replace_substring_regex(cells, r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2")
    joined = pc.replace_substring_regex(cells, r"[^\d.,+-]", "")
    return pc.if_else(pc.match_substring_regex(cells, _SPACED_THOUSANDS), joined, cells)


def is_missing(tidy: Any) -> np.ndarray:
    return flags(pc.is_in(tidy, pa.array(MISSING_WORDS, tidy.type)))


def decimal_marks(cells: Any) -> set[str]:
    """The marks that some cell can only have been written with. 1,234 may be either."""
    return _marks(*_readings(tidied(cells))) if is_text(cells) else set()


def _readings(tidy: Any) -> tuple[np.ndarray, np.ndarray]:
    point, comma = (flags(pc.match_substring_regex(tidy, _WRITTEN_WITH[mark])) for mark in ".,")
    return point, comma


def _marks(point: np.ndarray, comma: np.ndarray) -> set[str]:
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


class NumberReader:
    """Reads one column, a block at a time."""

    def __init__(
        self, table_marks: set[str], decimal: str | None, words: Sequence[str] | None = None
    ) -> None:
        self._table_marks, self._decimal = table_marks, decimal
        self._marks: set[str] = set()
        self._words = None if words is None else _lower_case(pa.array(words)).to_pylist()
        self._width: int | None = None

    def read(self, cells: Any, place: Place) -> np.ndarray:
        """[rows, entries]. A cell may hold a whole vector."""
        if self._words is not None:
            return self._categories(cells, self._words, place)[:, None]
        if _holds_vectors(cells):
            return self._vectors(cells, place)
        values = self._scalars(cells, place)
        self._width = self._width or 1
        if self._width > 1 and not np.isnan(values).all():
            raise self._other_width(place(int(np.argmin(np.isnan(values)))), 1)
        return np.broadcast_to(values[:, None], (len(values), self._width))

    def _scalars(self, cells: Any, place: Place) -> np.ndarray:
        if not is_text(cells):
            if pa.types.is_temporal(cells.type):
                raise ConfigError(f"{place(0)} holds a time, and not a number.")
            try:
                return _floats(cells)
            except pa.ArrowException:
                raise ConfigError(f"{place(0)} holds {cells.type}, and not numbers.") from None
        marks = {self._decimal} if self._decimal else self._marks or self._table_marks
        with suppress(pa.ArrowInvalid):
            if "," not in marks:
                return _floats(cells)
            if marks == {","} and not pc.any(pc.match_substring(cells, ".")).as_py():
                return _floats(pc.replace_substring(cells, ",", "."))
        return self._untidy(cells, place)

    def _untidy(self, cells: Any, place: Place) -> np.ndarray:
        encoded = cells.fill_null("").dictionary_encode()  # flags and codes have few values
        tidy, which = tidied(encoded.dictionary), encoded.indices.to_numpy()

        def first(is_wrong: np.ndarray) -> str:
            at = int(np.argmax(is_wrong[which]))
            return f"{place(at)} is {cells[at].as_py()!r}"

        point, comma = _readings(tidy)
        self._marks |= _marks(point, comma)
        marks = {self._decimal} if self._decimal else self._marks or self._table_marks
        is_unclear = point & comma & flags(pc.match_substring_regex(tidy, "[.,]"))
        if not marks:  # then a point is a decimal point
            is_unclear &= flags(pc.match_substring(tidy, ","))
        if len(marks) != 1 and is_unclear.any():
            raise ConfigError(
                f"{first(is_unclear)}, whose mark may be decimal, or may separate thousands. Give "
                "decimal=',' or decimal='.'."
            )
        point &= ~comma if marks == {","} else True
        with_point = pc.replace_substring(tidy, ",", "")
        with_comma = pc.replace_substring(pc.replace_substring(tidy, ".", ""), ",", ".")
        plain = pc.if_else(point, with_point, pc.if_else(comma, with_comma, None))
        values = _floats(plain).copy()
        others = np.flatnonzero(np.isnan(values) & ~is_missing(tidy))
        as_flags = values.copy()
        as_flags[others] = [FLAG_WORDS.get(x, np.nan) for x in tidy.take(others).to_pylist()]
        cell_values = as_flags[which]
        if 2 * np.isin(cell_values, (0, 1)).sum() > np.isfinite(cell_values).sum():
            values = as_flags  # but among amounts, "no" is not 0
        if (is_wrong := np.isnan(values) & ~is_missing(tidy)).any():
            found = first(is_wrong)
            is_word = bool(np.isnan(values).all()) and not re.search(
                r"\d", found.rpartition(" is ")[2]
            )
            hint = " For words, give categories={column: [its words, in order]}." * is_word
            raise ConfigError(f"{found}, which is not a finite number.{hint}")
        return values[which]

    def _categories(self, cells: Any, words: list[str], place: Place) -> np.ndarray:
        text = _lower_case(cells)
        values = _floats(pc.index_in(text, pa.array(words)))
        if (is_wrong := np.isnan(values) & ~is_missing(text)).any():
            at = int(np.argmax(is_wrong))
            raise ConfigError(
                f"{place(at)} is {cells[at].as_py()!r}, which is not among its categories, {words}."
            )
        return values

    def _vectors(self, cells: Any, place: Place) -> np.ndarray:
        if is_text(cells):
            bare = pc.replace_substring_regex(cells, r"(dtype|device)=[^,)]*", "")
            bare = pc.replace_substring_regex(bare, r"np\.\w+|array|tensor|[\[\](),;]", " ")
            bare = pc.utf8_trim_whitespace(bare).fill_null("")
            cells = pc.utf8_split_whitespace(
                pc.if_else(is_missing(pc.utf8_lower(bare)), None, bare)
            )
        count, owners = len(cells), np.arange(len(cells))
        while _is_list(cells):
            owners = np.repeat(owners, pc.list_value_length(cells).fill_null(0).to_numpy())
            cells = cells.flatten()
        widths = np.bincount(owners, minlength=count)
        self._width = self._width or int(widths[np.argmax(widths > 0)]) or 1
        if (is_wrong := (widths > 0) & (widths != self._width)).any():
            at = int(np.argmax(is_wrong))
            raise self._other_width(place(at), widths[at])
        entries = NumberReader(set(), ".")._scalars(cells, lambda at: place(owners[at]))
        values = np.full((count, self._width), np.nan)
        values[widths > 0] = entries.reshape(-1, self._width)
        return values

    def _other_width(self, place: str, width: int) -> ConfigError:
        return ConfigError(f"{place} has {width} entries, but the rows before have {self._width}.")


def _is_list(cells: Any) -> bool:
    return pa.types.is_nested(cells.type) and "list" in str(cells.type).partition("<")[0]


def _holds_vectors(cells: Any) -> bool:
    if not is_text(cells):
        return _is_list(cells)
    return bool(pc.any(pc.match_substring_regex(cells.drop_null()[:8], _VECTOR)).as_py())


def _floats(cells: Any) -> np.ndarray:
    return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
