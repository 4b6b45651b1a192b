"""What has not reached MLflow yet, in memory and on disk, so that a kill loses none of it.

Each logger has a folder in `mlflow-unsent/`, which it locks while it lives and removes once
everything is sent. The folder holds the journal, and copies of artifacts.
"""

import shutil
import threading
import time
import uuid
from collections.abc import Callable, Container
from contextlib import suppress
from pathlib import Path
from typing import Any

from lit_drl.tracking import journal
from lit_drl.tracking.folder_lock import FolderLock
from lit_drl.tracking.journal import LOCK, UNSENT, Header, Record


class Outbox:
    """One thread adds, and others send. If the disk fails, the records stay in memory."""

    def __init__(self, parent: Path, header: Header) -> None:
        name = f"{time.time_ns()}-{uuid.uuid4().hex[:8]}"  # so that folders sort by age
        self.folder, self.header = parent.resolve() / UNSENT / name, header
        self.disk_error: OSError | None = None
        self._records: dict[int, Record] = {}  # by id, in order
        self._sent: list[Record] = []  # but still in the journal
        self._mutex, self._lock = threading.Lock(), FolderLock(self.folder / LOCK)
        self._is_closed = False
        self._rewrite()

    def __len__(self) -> int:
        return len(self._records)

    def add(self, records: list[Record]) -> None:
        with self._mutex:
            self._records.update((id(record), record) for record in records)
            if self.disk_error is None:
                try:
                    journal.append(self.folder, records)
                except OSError as error:
                    self.disk_error = error

    def copy_in(self, path: Path) -> Record:
        """Copy a file or a folder, which may be gone when it is sent, and return its record."""
        copy = Path(uuid.uuid4().hex[:8], path.name)
        (self.folder / copy).parent.mkdir(parents=True)
        (shutil.copytree if path.is_dir() else shutil.copyfile)(path, self.folder / copy)
        return ["file", copy.as_posix()]

    def take_over(self, run_ids: Container[str | None], report: Callable[[str], Any]) -> None:
        """Add what earlier loggers of these runs left unsent in the same place."""
        for folder, _, records in journal.abandoned(self.folder.parent, report, run_ids):
            with suppress(OSError):  # then they stay where they are
                self.add([self.copy_in(folder / r[1]) if r[0] == "file" else r for r in records])
                if self.disk_error is None:
                    journal.discard(folder)

    def waiting(self) -> list[Record]:
        with self._mutex:
            return list(self._records.values())

    def remove(self, sent: list[Record]) -> None:
        with self._mutex:
            for record in sent:
                del self._records[id(record)]
            self._sent += sent
            # Rewriting only once half of the journal is sent keeps a backlog's cost linear.
            if not self._is_closed and len(self._sent) >= len(self._records):
                self._rewrite()

    def close(self) -> None:
        with self._mutex:
            self._is_closed = True
            if not self._records:
                journal.discard(self.folder)
            elif self._sent or self.disk_error:
                self._rewrite()
            self._lock.release()

    def _rewrite(self) -> None:
        sent, self._sent = self._sent, []
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
            journal.write(self.folder, self.header, self._records.values())
        except OSError as error:
            self.disk_error = error
            return
        self.disk_error = None
        for kind, name, *_ in sent:
            if kind == "file":
                shutil.rmtree((self.folder / name).parent, ignore_errors=True)
