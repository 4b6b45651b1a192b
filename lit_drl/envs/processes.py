"""The lifetime of an AsyncVectorEnv's worker processes, which Gymnasium waits for without limit."""

import ctypes
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.process import BaseProcess

import psutil

from lit_drl.envs.checks.faults import warn

CLOSE_SECONDS = 10.0
ORPHAN_SECONDS = 2.0  # for a worker to close its env after its parent has died
_PR_SET_PDEATHSIG = 1
_prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None


def kill(processes: Sequence[BaseProcess]) -> None:
    """Also what a worker started, if it leads a process group."""
    for process in processes:
        if process.pid is not None and process.is_alive():
            with suppress(AttributeError, OSError):
                os.killpg(process.pid, signal.SIGKILL)
            process.kill()


@contextmanager
def closing_deadline(processes: Sequence[BaseProcess]) -> Iterator[None]:
    """The block closes the workers. Those that outlast it, or CLOSE_SECONDS, are killed."""
    start, timer = time.monotonic(), threading.Timer(CLOSE_SECONDS, kill, [processes])
    timer.daemon = True
    timer.start()
    try:
        with suppress(EOFError, ConnectionError):  # from a worker that is dead
            yield
    finally:
        timer.cancel()
        timer.join()
        kill(processes)
        for process in processes:
            if process.pid is not None:
                join(process)
    if time.monotonic() - start >= CLOSE_SECONDS:
        warn(f"An env did not close within {CLOSE_SECONDS:g} s, so its worker process was killed.")


def join(process: BaseProcess) -> None:
    """`process.join()` with a timeout also waits for whatever the process has forked."""
    while process.is_alive():
        process.join(0.05)


def exit_with_parent(parent_pid: int) -> None:
    """For a worker to call. It may never see its pipe close, since forks inherit the other end."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            parent = psutil.Process(parent_pid)
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        time.sleep(ORPHAN_SECONDS)
        with suppress(AttributeError, OSError):
            os.killpg(os.getpid(), signal.SIGKILL)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def killed_with_parent() -> Iterator[None]:
    """On Linux, also ends a worker that is stuck holding the GIL, where no thread can run."""
    if _prctl:
        _prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    try:
        yield
    finally:
        if _prctl:
            _prctl(_PR_SET_PDEATHSIG, 0)  # an idle worker gets to close its env
