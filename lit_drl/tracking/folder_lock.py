"""A lock on a folder that ends with its process, even after `kill -9`."""

import errno
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import IO, Any
from weakref import WeakSet

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

_HELD_BY_ANOTHER = (errno.EAGAIN, errno.EACCES)
_NOT_SUPPORTED = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


class FolderLock:
    """The operating system's lock on the file `path`, which exists only while it is needed.

    filelock is not used, because its older releases leave the lock with a forked worker that
    outlives its parent, and fail on a file system without locks.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.is_supported = True  # by the file system. If not, `acquire` always succeeds
        self._file: IO[bytes] | None = None

    def acquire(self) -> bool:
        """False, at once, if another holds it."""
        while self._file is None:
            file = self.path.open("ab")
            try:
                _lock(file)
            except OSError as error:
                if error.errno not in _NOT_SUPPORTED:
                    file.close()
                    if error.errno in _HELD_BY_ANOTHER:
                        return False
                    raise
                self.is_supported = False
            if _is_still_at(self.path, file):
                self._file = file
                _HELD.add(self)
            else:  # the previous holder removed it in the meantime
                file.close()
        return True

    def release(self) -> None:
        if self._file is not None:
            with suppress(OSError):
                self.path.unlink()
            self._close()

    def __reduce__(self) -> tuple[Any, ...]:
        return FolderLock, (self.path,)  # a copy does not hold the lock

    def _close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            file.close()


def _lock(file: IO[bytes]) -> None:
    if sys.platform == "win32":
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _is_still_at(path: Path, file: IO[bytes]) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(file.fileno()))
    except FileNotFoundError:
        return False


def _close_in_child() -> None:
    """The parent keeps its locks. A child that kept them too could outlive the parent."""
    for lock in list(_HELD):
        lock._close()


_HELD: WeakSet[FolderLock] = WeakSet()
if sys.platform != "win32":
    os.register_at_fork(after_in_child=_close_in_child)
