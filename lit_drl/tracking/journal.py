"""An outbox's file, `journal.jsonl`: a header, and then one record on each line."""

import json
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from shutil import rmtree
from typing import Any

from lit_drl.errors import ConfigError, refuse_newer_format
from lit_drl.tracking.folder_lock import FolderLock

UNSENT, JOURNAL, LOCK = "mlflow-unsent", "journal.jsonl", "lock"
FORMAT_VERSION = 1
Header = dict[str, Any]
Record = list[Any]
"""["metric", key, value, timestamp, step], ["param" or "tag", key, value], ["file", path] or
["status", status]. Sending one twice does no harm."""

_HEADER_KEYS = ("tracking_uri", "run_id", "experiment", "run_name")
_STATUSES = ("RUNNING", "FINISHED", "FAILED", "KILLED")


def write(folder: Path, header: Header, records: Iterable[Record]) -> None:
    """Replace the journal atomically."""
    partial = folder / f"{JOURNAL}.partial"
    text = _lines([{"format_version": FORMAT_VERSION} | header, *records])
    partial.write_text(text, encoding="utf-8")
    partial.replace(folder / JOURNAL)


def append(folder: Path, records: Iterable[Record]) -> None:
    with (folder / JOURNAL).open("a", encoding="utf-8") as file:
        file.write(_lines(records))


def discard(folder: Path) -> None:
    rmtree(folder, ignore_errors=True)
    with suppress(OSError):  # it holds another logger's outbox
        folder.parent.rmdir()


def abandoned(
    unsent: Path, report: Callable[[str], Any], run_ids: Container[str | None] | None = None
) -> Iterator[tuple[Path, Header, list[Record]]]:
    """The outboxes of loggers that have ended, oldest first. Each is locked while in use.

    What cannot be read is reported and left out.
    """
    for path in sorted(unsent.glob(f"*/{JOURNAL}")):
        folder, lock = path.parent, FolderLock(path.with_name(LOCK))
        try:
            try:
                if not lock.acquire():
                    continue
                *lines, _ = path.read_bytes().split(b"\n")  # a kill may cut the last line short
                header = _header(path, lines)
                if run_ids is not None and header["run_id"] not in run_ids:
                    continue
                records = _sound_records(folder, header, lines[1:], report)
            except FileNotFoundError:  # its logger has just sent everything
                continue
            except OSError as error:
                report(f"Cannot use {path}: {error.strerror}.")
            except ConfigError as error:
                report(str(error))
            else:
                yield folder, header, records
        finally:
            lock.release()


def _lines(values: Iterable[Any]) -> str:
    return "".join(f"{json.dumps(value)}\n" for value in values)


def _header(path: Path, lines: list[bytes]) -> Header:
    header = _parsed(lines[0]) if lines else None
    if isinstance(header, dict) and isinstance(header.get("format_version"), int):
        refuse_newer_format(path, header["format_version"], FORMAT_VERSION)
        if all(isinstance(header.get(key, 0), str | None) for key in _HEADER_KEYS):
            return header
    raise ConfigError(
        f"The first line of {path} is damaged, so its MLflow run is unknown and its records "
        "cannot be sent. Repair that line, or remove the folder."
    )


def _sound_records(
    folder: Path, header: Header, lines: list[bytes], report: Callable[[str], Any]
) -> list[Record]:
    """Damaged lines move to a file beside the folder, so that they are reported only once."""
    records, damaged = [], []
    for line in lines:
        if _is_record(record := _parsed(line), folder):
            records.append(record)
        else:
            damaged.append(line + b"\n")
    if damaged:
        with (kept := folder.with_name(f"{folder.name}.damaged")).open("ab") as file:
            file.writelines(damaged)
        write(folder, header, records)
        report(
            f"{len(damaged):,} of the records in {folder / JOURNAL} are damaged, or name a file "
            f"that is not in that folder. They were moved to {kept}."
        )
    return records


def _parsed(line: bytes) -> Any:
    try:
        return json.loads(line)
    except ValueError:
        return None


def _is_record(value: Any, folder: Path) -> bool:
    match value:
        case ["metric", str(), int() | float(), int(), int()] | ["param" | "tag", str(), str()]:
            return True
        case ["status", status]:
            return status in _STATUSES
        case ["file", str(name)]:
            with suppress(OSError, ValueError):
                path = (folder / name).resolve()
                return path.parent.parent == folder.resolve() and path.exists()
    return False
