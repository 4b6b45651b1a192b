"""Errors and warnings as one line each, and a traceback only where it helps."""

import re
import sys
import sysconfig
import traceback
from pathlib import Path
from typing import Any

from lit_drl.errors import ConfigError, LitDRLError

_LIBRARY_FOLDERS = (
    str(Path(__file__).parent.parent),
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib", "scripts")),
    "<",  # frozen and generated code
)


def report(error: Exception) -> int:
    """Print an error, and return the exit code. An unexpected error is raised again."""
    message = str(error)
    kind = type(error).__name__
    if kind == "ProcessRaisedException":  # a spawned rank's traceback, as text
        ours = re.findall(r"^lit_drl\.errors\.\w+: (.*)", message, re.MULTILINE)
        if not ours:
            raise error
        if not all(map(_is_library, re.findall(r'File "(.*?)"', message))):
            print(message, file=sys.stderr)
        message = ours[-1]
    elif isinstance(error, OSError) and error.filename and not _raised_in_user_code(error):
        message = f"Cannot use {error.filename}: {error.strerror}."
    elif not isinstance(error, LitDRLError) and kind != "MisconfigurationException":
        raise error
    elif cause := _fault_in_user_code(error):
        traceback.print_exception(cause, chain=False)
    print(f"error: {message}", file=sys.stderr)
    return 2 if isinstance(error, ConfigError) else 1


def format_warning(message: Warning | str, *args: Any, **kwargs: Any) -> str:
    return f"warning: {message}\n"


def _fault_in_user_code(error: BaseException) -> BaseException | None:
    cause = error.__cause__
    while cause is not None:
        if _raised_in_user_code(cause):
            return cause
        cause = cause.__cause__
    return None


def _raised_in_user_code(error: BaseException) -> bool:
    frames = traceback.extract_tb(error.__traceback__)
    return not all(_is_library(frame.filename) for frame in frames)


def _is_library(filename: str) -> bool:
    return filename.startswith(_LIBRARY_FOLDERS)
