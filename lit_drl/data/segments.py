"""A replay buffer on disk, as files that never change: each save adds only the new rows."""

import gc
import os
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from lit_drl.checkpoints.files import is_remote, load_safely, save_atomically
from lit_drl.data.storage import TransitionStorage
from lit_drl.errors import CheckpointError

SEGMENT_BYTES = 32 * 2**20
"""The most that a save copies at once. A buffer up to this size stays in the checkpoint."""


class Segment(NamedTuple):
    first_row: int
    end_row: int
    path: Path


class Segments:
    def __init__(self, storage: TransitionStorage) -> None:
        self.storage = storage
        self.on_disk: list[Segment] = []

    def save(self, folder: Path | None) -> list[dict[str, Any]]:
        """Every row but the newest: the rows themselves, or the names of files in `folder`."""
        storage = self.storage
        first, end = max(0, storage.rows_written - storage.rows + 1), storage.rows_written - 1
        rows_per_file = max(1, SEGMENT_BYTES // storage.bytes_per_row)
        if folder is None or end - first <= rows_per_file:
            return [storage.export_rows(first, end)] if first < end else []
        reusable = [segment for segment in self.on_disk if segment.end_row > first]
        saved: list[Segment] = []
        while first < end:
            old = reusable.pop(0) if reusable and reusable[0].first_row <= first else None
            limit = reusable[0].first_row if reusable else end
            stop = old.end_row if old else min(first + rows_per_file, limit)
            segment = _link(old, folder) if old else None
            saved.append(segment or self._write(first, stop, folder))
            first = stop
        self.on_disk = saved
        return [
            {"file": s.path.name, "first_row": s.first_row, "end_row": s.end_row} for s in saved
        ]

    def load(self, entries: list[dict[str, Any]], folder: Path) -> None:
        for entry in entries:
            if "file" not in entry:
                self.storage.import_rows(entry)
                continue
            path = folder / Path(entry["file"]).name
            if not path.is_file():
                raise CheckpointError(
                    f"The checkpoint's replay is missing {path}. Keep the folder {folder.name} "
                    "beside the checkpoint, or set save_replay to false to refill the buffer."
                )
            self.storage.import_rows(_read(path, entry["first_row"]))
            self.on_disk.append(Segment(entry["first_row"], entry["end_row"], path))

    def _write(self, first: int, end: int, folder: Path) -> Segment:
        # A new name each time: two resumes of one checkpoint may fill the same rows differently.
        path = folder / f"{first}-{end}-{uuid.uuid4().hex[:12]}.pt"
        save_atomically(self.storage.export_rows(first, end), path)
        gc.collect(1)  # older releases of torch leave what they saved in a reference cycle
        return Segment(first, end, path)


def _read(path: Path, first_row: int) -> dict[str, Any]:
    try:
        rows = load_safely(path)  # which verifies the file's checksums
    except CheckpointError:
        if not (is_remote(path) or os.access(path, os.R_OK)):
            raise
        rows = None
    if not isinstance(rows, dict) or rows.get("first_row") != first_row:
        raise CheckpointError(
            f"The replay buffer's file {path} is damaged. Copy it again, or set save_replay to "
            "false to refill the buffer."
        )
    return rows


def _link(segment: Segment, folder: Path) -> Segment | None:
    """The segment in `folder`, as a hard link, so that checkpoints share its bytes."""
    path = folder / segment.path.name
    if not (path.exists() or is_remote(path) or is_remote(segment.path)):
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            os.link(segment.path, path)
    return segment._replace(path=path) if path.exists() else None
