"""The columns that put rows in order: times, and the ids of episodes."""

import re
import warnings
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lit_drl.datasets.mapping import ArrayBuilder
from lit_drl.datasets.tables.names import natural_order
from lit_drl.datasets.tables.numbers import NumberReader, Place, is_missing
from lit_drl.datasets.tables.table import is_text
from lit_drl.errors import ConfigError

ISO, CLOCK = "ISO8601", "clock"
_DATE_OR_CLOCK = r"\d:\d\d|\d[-/.]\d\d?[-/.] ?\d\d|[^\W\d]{3}"


class TimeReader:
    """Step numbers, or dates as seconds. It follows every format that has fitted so far."""

    def __init__(self, numbers: NumberReader, time_format: str | None) -> None:
        self._numbers, self._format = numbers, time_format
        self._readings: dict[str | None, ArrayBuilder] = {}
        self._first = ""

    def add(self, cells: Any, place: Place) -> None:
        if is_text(cells) or pa.types.is_time(cells.type) or self._format:
            cells = pc.utf8_trim_whitespace(cells.cast(pa.string()))
        _require_all(cells, place)
        if not self._readings:
            self._first = f"{place(0)} is {str(cells[0])!r}"
            self._readings = {each: ArrayBuilder(np.float64) for each in self._formats(cells)}
        fitted = 0
        for each, builder in list(self._readings.items()):
            seconds = self._seconds(cells, each, place)
            if np.isfinite(seconds).all():
                builder.append(seconds)
            else:
                fitted = max(fitted, int(np.argmin(np.isfinite(seconds))))
                del self._readings[each]
        if not self._readings:
            remedy = " like those before it" if fitted else ". Give time_format, as in '%d.%m.%Y'"
            raise ConfigError(
                f"{place(fitted)} is {str(cells[fitted])!r}, which cannot be read as a time"
                f"{f' of the format {self._format!r}' if self._format else remedy}."
            )

    def finish(self) -> np.ndarray:
        formats, readings = list(self._readings), [x.finish() for x in self._readings.values()]
        self._readings = {}
        if any(not np.array_equal(x - x[0], readings[0] - readings[0][0]) for x in readings[1:]):
            raise ConfigError(
                f"{self._first}, and no row shows whether the day or the month comes first. Give "
                f"time_format={formats[0]!r} or {formats[1]!r}."
            )
        return readings[0]

    def _formats(self, cells: Any) -> list[str | None]:
        """None stands for numbers, and for a column that already has a type of time."""
        if self._format is not None:
            return [self._format]
        if not is_text(cells) or not re.search(_DATE_OR_CLOCK, first := cells[0].as_py()):
            return [None]
        if re.match(r"\d{4}[-/.]\d\d?[-/.]\d", first):
            return [ISO]
        if re.fullmatch(r"(\d+ days? )?\d+:\d\d(:\d\d([.,]\d+)?)?", first):
            return [CLOCK]
        from pandas.tseries.api import guess_datetime_format

        with warnings.catch_warnings(action="ignore"):
            guesses = [guess_datetime_format(first, dayfirst=each) for each in (True, False)]
        seconds = ":%S" * (first.count(":") > 1)
        if fraction := re.search(r":\d\d([.,])\d", first):
            seconds += f"{fraction[1]}%f"
        clock = f" %I:%M{seconds} %p" if first.upper().endswith("M") else f" %H:%M{seconds}"
        clock *= ":" in first
        if short := re.match(r"\d\d?([-/.])\d\d?\1(\d+)\b", first):  # which pandas often misses
            mark, year = short[1], "%Y" if len(short[2]) == 4 else "%y"
            guesses += [mark.join((*order, year)) + clock for order in (("%d", "%m"), ("%m", "%d"))]
        return [each for each in dict.fromkeys(guesses) if each]

    def _seconds(self, cells: Any, time_format: str | None, place: Place) -> np.ndarray:
        if time_format is None and not pa.types.is_temporal(cells.type):
            return self._numbers.read(cells, place)[:, 0]
        import pandas as pd

        times = cells.to_pandas()
        if time_format in (ISO, CLOCK):
            times = times.str.replace(",", ".").str.replace(r"\s*UTC$", "Z", regex=True)
        if time_format == CLOCK:
            times = times.where(times.str.count(":") > 1, times + ":00")
        if time_format == CLOCK or pa.types.is_duration(cells.type):
            return pd.to_timedelta(times, errors="coerce").dt.total_seconds().to_numpy()
        try:
            times = pd.to_datetime(times, format=time_format, errors="coerce", utc=True)
        except (ValueError, re.error) as error:
            raise ConfigError(f"time_format cannot be {time_format!r}: {error}") from None
        return (times - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy()


class EpisodeReader:
    """Numbers the episodes in the order of their ids, which shuffled rows do not change."""

    def __init__(self) -> None:
        self._codes: dict[str, int] = {}
        self._builder = ArrayBuilder(np.int32)

    def add(self, columns: list[Any], places: list[Place]) -> None:
        texts = []
        for cells, place in zip(columns, places, strict=True):
            if pa.types.is_nested(cells.type):
                raise ConfigError(f"{place(0)} holds {cells.type}, and not an episode's id.")
            texts.append(pc.utf8_trim(cells.cast(pa.string()), " \t\n\0\xa0\u200b"))
            _require_all(texts[-1], place)
        encoded = pc.binary_join_element_wise(*texts, " / ").dictionary_encode()
        ids = [re.sub(r"^(-?\d+)[.,]0{1,2}$", r"\1", x) for x in encoded.dictionary.to_pylist()]
        codes = np.array([self._codes.setdefault(each, len(self._codes)) for each in ids])
        self._builder.append(codes[encoded.indices.to_numpy()])

    def finish(self) -> tuple[np.ndarray, list[str]]:
        """Each row's episode, and each episode's id."""
        ids = sorted(self._codes, key=lambda text: (natural_order(text.casefold()), text))
        ranks = np.empty(len(ids), np.int32)
        ranks[[self._codes[each] for each in ids]] = np.arange(len(ids))
        codes, self._builder = self._builder.finish(), ArrayBuilder(np.int32)
        return ranks[codes], ids


def _require_all(cells: Any, place: Place) -> None:
    if is_text(cells):
        missing = is_missing(pc.utf8_lower(cells.fill_null("")))
    else:
        missing = cells.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
    if missing.any():
        raise ConfigError(
            f"{place(int(np.argmax(missing)))} has no value, so the row has no place among the "
            "steps. Fill it in, or delete the row."
        )
