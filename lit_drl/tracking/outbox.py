"""What has not reached MLflow yet, in memory and on disk, so that a kill loses none of it.

Each logger has a folder in `mlflow-unsent/`, which it locks while it lives and removes once all is
sent. It holds `journal.jsonl`, a header and then a record a line, and copies of artifacts.
"""

import json
import shutil
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from lit_drl.errors import ConfigError, refuse_newer_format

UNSENT, JOURNAL, LOCK = "mlflow-unsent", "journal.jsonl", "lock"
FORMAT_VERSION = 1
Record = list[Any]
"""["metric", key, value, timestamp, step], ["param" or "tag", key, value], ["file", path] or
["status", status]. Sending one twice does no harm."""


class Outbox:
    """One thread adds, and another sends. A disk that fails leaves the records in memory."""

    def __init__(self, parent: Path, header: dict[str, Any]) -> None:
        name = f"{time.time_ns()}-{uuid.uuid4().hex[:8]}"  # which sorts by age
        self.folder, self.header = parent.resolve() / UNSENT / name, header
        self.disk_error: OSError | None = None
        self._records: list[Record] = []
        self._guard, self._lock = threading.Lock(), _lock_of(self.folder)
        self._is_closed = False
        with self._guard:
            self._write_all()
        for folder, _, records in left_behind(self.folder.parent, header["run_id"]):
            self._take_over(folder, records)

    def __len__(self) -> int:
        return len(self._records)

    def add(self, records: list[Record]) -> None:
        with self._guard:
            self._records += records
            if self.disk_error is None:
                try:
                    with (self.folder / JOURNAL).open("a", encoding="utf-8") as file:
                        file.write(_lines(records))
                except OSError as error:
                    self.disk_error = error

    def keep(self, path: Path) -> Record:
        """The record for a file or a folder, which may be gone by the time that it is sent."""
        copy = Path(uuid.uuid4().hex[:8], path.name)
        (self.folder / copy).parent.mkdir(parents=True)
        (shutil.copytree if path.is_dir() else shutil.copyfile)(path, self.folder / copy)
        return ["file", copy.as_posix()]

    def waiting(self) -> list[Record]:
        with self._guard:
            return list(self._records)

    def remove(self, sent: list[Record]) -> None:
        gone = set(map(id, sent))
        with self._guard:
            self._records = [record for record in self._records if id(record) not in gone]
            if self._is_closed or not (sent or self.disk_error):
                return
            self._write_all()
        for record in sent:
            if record[0] == "file":
                shutil.rmtree((self.folder / record[1]).parent, ignore_errors=True)

    def close(self) -> None:
        with self._guard:
            self._is_closed = True
            if self._records and self.disk_error:
                self._write_all()
            if not self._records:
                discard(self.folder)
            self._lock.release()

    def _write_all(self) -> None:
        partial = self.folder / f"{JOURNAL}.partial"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            if not self._lock.is_locked:
                self._lock.acquire()
            header = {"format_version": FORMAT_VERSION} | self.header
            partial.write_text(_lines([header, *self._records]), encoding="utf-8")
            partial.replace(self.folder / JOURNAL)
            self.disk_error = None
        except OSError as error:
            self.disk_error = error

    def _take_over(self, folder: Path, records: list[Record]) -> None:
        with suppress(OSError):  # they stay where they are
            self.add([self.keep(folder / r[1]) if r[0] == "file" else r for r in records])
            if self.disk_error is None:
                discard(folder)


def left_behind(
    unsent: Path, run_id: str | None = None
) -> Iterator[tuple[Path, dict[str, Any], list[Record]]]:
    """The outboxes of loggers that have ended, oldest first. Each is locked while it is in hand."""
    for journal in sorted(unsent.glob(f"*/{JOURNAL}")):
        with _unless_in_use(journal.parent) as is_free:
            if is_free and journal.exists():
                header, records = _read(journal)
                if run_id in (None, header["run_id"]):
                    yield journal.parent, header, records


def discard(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    with suppress(OSError):  # it holds another logger's
        folder.parent.rmdir()


def _lock_of(folder: Path) -> FileLock:
    return FileLock(folder / LOCK, timeout=0, thread_local=False)


@contextmanager
def _unless_in_use(folder: Path) -> Iterator[bool]:
    lock = _lock_of(folder)
    with suppress(Timeout, OSError):
        lock.acquire()
    try:
        yield lock.is_locked
    finally:
        lock.release()


def _lines(values: list[Any]) -> str:
    return "".join(f"{json.dumps(value)}\n" for value in values)


def _read(journal: Path) -> tuple[dict[str, Any], list[Record]]:
    *lines, _ = journal.read_text(encoding="utf-8").split("\n")  # a kill may cut the last short
    try:
        header, *records = map(json.loads, lines)
        version = header["format_version"]
    except (ValueError, KeyError, TypeError):
        raise ConfigError(f"{journal} is damaged. Mend it, or move its folder away.") from None
    refuse_newer_format(journal, version, FORMAT_VERSION)
    for record in records:
        if record[0] == "file" and not (journal.parent / record[1]).resolve().is_relative_to(
            journal.parent.resolve()
        ):
            raise ConfigError(f"{journal} names a file outside its folder: {record[1]}.")
    return header, records
