"""The columns that were named, read into arrays with a row for each of the table's."""

from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from lit_drl.datasets.mapping import ArrayBuilder
from lit_drl.datasets.messages import warn
from lit_drl.datasets.tables import names
from lit_drl.datasets.tables.arguments import SINGLE, Role, TableArguments
from lit_drl.datasets.tables.margins import data_blocks
from lit_drl.datasets.tables.numbers import NumberReader, Place, decimal_marks
from lit_drl.datasets.tables.table import Block, Table
from lit_drl.datasets.tables.times import EpisodeReader, TimeReader
from lit_drl.errors import ConfigError

ROWS_TO_FIND_THE_DECIMAL_MARK = 2000
FEWEST_LEVELS = 16  # of float32, between a feature's lowest and highest value
NO_FLAG = -1
_FLAGS = ("terminated", "truncated", "action_mask")
_USUAL_NAMES = {
    "episode": ("episode", "episodeid", "ep", "trajectory", "trajectoryid"),
    "terminated": ("terminated", "termination", "terminations", "terminal", "terminals", "done"),
    "truncated": ("truncated", "truncation", "truncations", "timeout", "timeouts"),
    "time": ("time", "timestamp", "timestep", "step", "t"),
}


@dataclass
class Log:
    """Numbers are float32, with NaN where one is missing. Flags are int8, with `NO_FLAG`."""

    table: Table
    rows: np.ndarray  # each one's number in the table
    values: dict[Role, np.ndarray]  # [rows, entries]
    labels: dict[Role, list[str]]  # each entry's column
    times: np.ndarray | None = None
    episodes: np.ndarray | None = None
    episode_ids: list[str] = field(default_factory=list)

    def place(self, at: Any, role: str | Role, entry: int = 0) -> str:
        key = (role, ()) if isinstance(role, str) else role
        return self.table.place(self.rows[at], self.labels[key][entry])

    def row(self, at: Any) -> str:
        return f"row {self.table.row_label(int(self.rows[at]))}"

    def parts(self, role: str) -> dict[Any, np.ndarray]:
        return {path: array for (name, path), array in self.values.items() if name == role}

    def arrays(self) -> list[np.ndarray]:
        orders = (self.rows, self.times, self.episodes)
        return [*self.values.values(), *(each[:, None] for each in orders if each is not None)]


def read_log(table: Table, given: TableArguments) -> Log:
    columns = _find_columns(table, given)
    words = {
        at: each
        for name, each in (given.categories or {}).items()
        for at in names.find(table.name, "categories", name, table.header)
    }
    numeric = {
        at: partial(NumberReader, {"."}, None, words.get(at))
        for (role, _), own in columns.items()
        if role in ("observation", "action", "reward")
        for at in own
    }
    blocks = data_blocks(table, numeric)
    if (first := next(blocks, None)) is None:
        raise ConfigError(f"{table.name} has a header, but no rows.")
    new_reader = partial(NumberReader, _table_marks(first, columns), given.decimal)
    fields = {
        role: _Field(role[0], {at: new_reader(words.get(at)) for at in own}, table.header)
        for role, own in columns.items()
        if role[0] not in ("episode", "time")
    }
    rows = ArrayBuilder(np.uint32)
    times, episodes = TimeReader(new_reader(), given.time_format), EpisodeReader()
    for block in chain([first], blocks):
        places = [partial(_place, table, block, at) for at in range(len(table.header))]
        rows.append(block.rows)
        for each in fields.values():
            each.add(block, places)
        for at in columns.get(("time", ()), ()):
            times.add(block.columns[at], places[at])
        if own := columns.get(("episode", ())):
            episodes.add([block.columns[at] for at in own], [places[at] for at in own])
    labels = {role: [repr(table.header[at]) for at in own] for role, own in columns.items()}
    labels |= {role: each.labels for role, each in fields.items()}
    values = {role: each.finish(table.name) for role, each in fields.items()}
    log = Log(table, rows.finish(), values, labels)
    if given.time is not None:
        log.times = times.finish()
    if given.episode is not None:
        log.episodes, log.episode_ids = episodes.finish()
    return log


def _place(table: Table, block: Block, column: int, at: int) -> str:
    return table.place(block.rows[at], repr(table.header[column]))


def _table_marks(block: Block, columns: dict[Role, list[int]]) -> set[str]:
    used = {at for role, own in columns.items() if role[0] != "episode" for at in own}
    samples = (block.columns[at][:ROWS_TO_FIND_THE_DECIMAL_MARK] for at in used)
    return set().union(*map(decimal_marks, samples))


def _find_columns(table: Table, given: TableArguments) -> dict[Role, list[int]]:
    columns = {
        role: [at for name in own for at in names.find(table.name, role[0], name, table.header)]
        for role, own in given.roles.items()
    }
    actions = {at for (role, _), own in columns.items() if role == "action" for at in own}
    for (role, _), own in columns.items():
        if len(set(own)) < len(own) or (role in SINGLE and len(own) > 1):
            found = names.listed([table.header[at] for at in own])
            rule = "one column" if role in SINGLE else "each column once"
            raise ConfigError(f"{table.name}: {role} must name {rule}, but it names {found}.")
        if role == "observation" and (shared := set(own) & actions):
            raise ConfigError(
                f"{table.name}: {table.header[min(shared)]!r} is both an observation and the "
                "action, so a policy would learn to copy it. Leave it out of the observation."
            )
    _warn_of_unnamed(table, given, set(chain(*columns.values())))
    return columns


def _warn_of_unnamed(table: Table, given: TableArguments, used: set[int]) -> None:
    has_ends = any(x is not None for x in (given.episode, given.terminated, given.truncated))
    consequences = {
        "episode": None if has_ends else "all rows count as one episode",
        "terminated": "every ending counts as a time limit"
        if given.reward is not None or not has_ends
        else None,
        "truncated": None if given.episode is not None else "no episode ends by it",
        "time": "the rows count in the table's order, and gaps are not found",
    }
    for role, consequence in consequences.items():
        for at, name in enumerate(table.header):
            is_like = names.simplified(name) in _USUAL_NAMES[role] and at not in used
            if is_like and consequence and getattr(given, role) is None:
                warn(
                    f"{table.name} has a column {name!r} that is not used, so {consequence}. To "
                    f"use it, give {role}={name!r}."
                )


class _Field:
    """The columns of one role, side by side."""

    def __init__(self, role: str, readers: dict[int, NumberReader], header: list[str]) -> None:
        self._role, self._readers, self._header = role, readers, header
        self._builder = ArrayBuilder(np.int8 if role in _FLAGS else np.float32)
        self._low: Any = np.nan
        self._high: Any = np.nan
        self.labels: list[str] = []

    def add(self, block: Block, places: list[Any]) -> None:
        pieces = {
            at: each.read(block.columns[at], places[at]) for at, each in self._readers.items()
        }
        self.labels = self.labels or [
            repr(self._header[at]) + f", entry {entry}" * (piece.shape[1] > 1)
            for at, piece in pieces.items()
            for entry in range(piece.shape[1])
        ]
        for at, piece in pieces.items():
            self._check(piece, places[at])
        values = np.concatenate(list(pieces.values()), 1)
        if self._role == "observation":
            self._low = np.fmin(self._low, np.fmin.reduce(values))
            self._high = np.fmax(self._high, np.fmax.reduce(values))
        self._builder.append(np.nan_to_num(values, nan=NO_FLAG) if self._role in _FLAGS else values)

    def finish(self, table: str) -> np.ndarray:
        if self._role == "observation":
            size, span = np.maximum(-self._low, self._high), self._high - self._low
            is_lost = span < FEWEST_LEVELS * np.spacing(size.astype(np.float32))
            for entry in np.flatnonzero(is_lost & (span > 64 * np.spacing(size))):
                warn(
                    f"{table}, column {self.labels[entry]} varies by {span[entry]:.3g} around "
                    f"{self._low[entry]:.10g}, which float32 cannot tell apart. Subtract that."
                )
        values = self._builder.finish()
        self._builder = ArrayBuilder(values.dtype)
        return values

    def _check(self, piece: np.ndarray, place: Place) -> None:
        if self._role in SINGLE and piece.shape[1] > 1:
            raise ConfigError(f"{place(0)} has {piece.shape[1]} entries, but {self._role} is one.")
        if self._role in _FLAGS:
            is_wrong, wanted = (
                ~np.isnan(piece) & (piece != 0) & (piece != 1),
                "1 or 0, or true or false",
            )
        else:
            is_wrong = np.abs(piece) > np.finfo(np.float32).max
            wanted = "a finite number that float32 can hold"
        if is_wrong.any():
            row, entry = np.argwhere(is_wrong)[0]
            raise ConfigError(f"{place(row)} is {piece[row, entry]:g}. Give {wanted}.")
