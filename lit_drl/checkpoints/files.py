"""Writing and reading tensors, locally or through fsspec, so a crash leaves no partial file."""

import os
import re
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import IO, Any, cast

import torch
from upath import UPath

from lit_drl.checkpoints.integrity import check_crc
from lit_drl.errors import CheckpointError

Readable = str | os.PathLike[str] | IO[bytes]
LAST, BEST = "last.ckpt", "best.ckpt"


def as_path(path: str | os.PathLike[str]) -> Path:
    """A URL, such as s3://bucket/last.ckpt, gives a path with the same methods as a local one."""
    text = str(path).removeprefix("file://")
    if "://" not in text:
        return Path(text)
    try:
        remote = UPath(text)
        remote.fs  # noqa: B018  # which imports the protocol's package
    except (ImportError, ValueError) as error:
        raise CheckpointError(f"Cannot use {text}: {error}") from None
    return cast(Path, remote)


def checkpoint_in(path: str | os.PathLike[str]) -> Path:
    """A run's folder stands for its latest checkpoint."""
    path = as_path(path)
    if not path.is_dir():
        return path
    for name in (LAST, BEST):
        if (path / name).is_file():
            return path / name
    raise CheckpointError(f"{path} is a folder without a {LAST}. Give a run's folder, or a file.")


def is_open_file(source: Readable) -> bool:
    return hasattr(source, "read")


def is_remote(path: Path) -> bool:
    return "://" in str(path)


def save_atomically(content: Any, path: Path) -> None:
    write_atomically(path, lambda file: torch.save(content, file))


def write_atomically(path: Path, write: Callable[[IO[bytes]], Any]) -> None:
    """`path` holds either what it held before or all that is written."""
    # Beside the target: a rename is atomic only within one file system.
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            write(file)
            if not is_remote(path):
                file.flush()
                os.fsync(file.fileno())
        (partial.rename if is_remote(path) else partial.replace)(path)
    except (OSError, RuntimeError) as error:  # torch turns some failed writes into RuntimeError
        cause = error.__context__ if isinstance(error.__context__, OSError) else error
        raise CheckpointError(
            f"Could not write {path}: {cause}. The previous checkpoint is intact: make room on "
            "the disk, and resume from it."
        ) from None
    finally:
        if partial.exists():
            partial.unlink()


def load_safely(source: Readable, map_location: Any = "cpu", weights_only: bool = True) -> Any:
    """Read tensors and plain values. Nothing that the file names is imported or run.

    With `weights_only=False` the user trusts the file, and it may hold any Python object.
    """
    path = None if is_open_file(source) else checkpoint_in(str(source))
    if path is not None and not path.is_file():
        raise CheckpointError(f"There is no file {path}.")
    try:
        with nullcontext(source) if path is None else path.open("rb") as file:
            check_crc(cast(IO[bytes], file))
            return torch.load(file, map_location=map_location, weights_only=weights_only)
    except PermissionError:
        raise CheckpointError(f"You have no permission to read {path}.") from None
    except Exception as error:
        if found := re.search(r"Unsupported global: GLOBAL (\S+)", str(error)):
            raise CheckpointError(
                f"{path or 'The file'} holds a Python object ({found[1]}), perhaps in a callback's "
                "state. Loading that can run code. If you trust the file, pass weights_only=False."
            ) from None
        raise CheckpointError(
            f"{path or 'The file'} is cut short, damaged, or not a lit_drl checkpoint. Copy it "
            "again, or use another checkpoint."
        ) from None
