"""Writing and reading tensors so that a crash never leaves half a file."""

import os
from pathlib import Path
from typing import Any

import torch

from lit_drl.errors import CheckpointError


def save_atomically(content: Any, path: Path) -> None:
    """`path` holds either what it held before or all of `content`."""
    # Beside the target: a rename is atomic only within one file system.
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            torch.save(content, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except (OSError, RuntimeError) as error:  # torch turns some failed writes into RuntimeError
        cause = error.__context__ if isinstance(error.__context__, OSError) else error
        raise CheckpointError(
            f"Could not write {path}: {cause}. The previous checkpoint is intact: make room on "
            "the disk, and resume from it."
        ) from None
    finally:
        if partial.exists():
            partial.unlink()


def load_safely(path: Path) -> Any:
    """Read tensors and plain values. Nothing that the file names is imported or run."""
    if not path.is_file():
        raise CheckpointError(f"There is no file {path}.")
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except PermissionError:
        raise CheckpointError(f"You have no permission to read {path}.") from None
    except Exception:
        raise CheckpointError(
            f"{path} is cut short, damaged, or not a lit_drl checkpoint. Copy it again, or use "
            "another checkpoint."
        ) from None
