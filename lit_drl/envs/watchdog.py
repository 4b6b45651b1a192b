"""Lets SIGTERM end a process whose env is stuck.

A fit defers SIGTERM to the end of its iteration, which a stuck env would never let it reach.
"""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from types import FrameType
from typing import Any

GRACE_SECONDS = 10.0


class CallTimer:
    """Times one kind of env call, in a `with` block, to tell a stuck env from a slow one."""

    def __init__(self) -> None:
        self.longest = 0.0
        self.starts: dict[int, float] = {}  # of the call in progress, by thread

    def __enter__(self) -> None:
        self.starts[threading.get_ident()] = time.monotonic()

    def __exit__(self, error_type: Any, *_: Any) -> None:
        start = self.starts.pop(threading.get_ident(), None)
        if start is not None and error_type is None:
            self.longest = max(self.longest, time.monotonic() - start)

    def is_stuck(self) -> bool:
        """Signal handlers run in the main thread, so only its call counts."""
        start = self.starts.get(threading.main_thread().ident or 0)
        return start is not None and time.monotonic() - start > GRACE_SECONDS + 2 * self.longest


OPENING, STEPPING, CALLING = _TIMERS = CallTimer(), CallTimer(), CallTimer()


def _reset_timers() -> None:
    for timer in _TIMERS:
        timer.longest, timer.starts = 0.0, {}


if hasattr(os, "register_at_fork"):  # workers are forked in the middle of a timed call
    os.register_at_fork(after_in_child=_reset_timers)


def _is_stuck() -> bool:
    return any(timer.is_stuck() for timer in _TIMERS)


class Watchdog:
    """A SIGTERM handler that calls `handler`, and exits with 143 once an env is stuck."""

    def __init__(self, handler: Callable[[int, FrameType | None], Any]) -> None:
        self.handler = handler
        self._is_watching = False

    @classmethod
    def install(cls) -> "Watchdog | None":
        """Wrap the current handler. Without one, SIGTERM ends the process anyway."""
        handler = signal.getsignal(signal.SIGTERM)
        is_main = threading.current_thread() is threading.main_thread()
        if not (is_main and callable(handler)) or isinstance(handler, cls):
            return None
        signal.signal(signal.SIGTERM, watchdog := cls(handler))
        return watchdog

    def uninstall(self) -> None:
        is_main = threading.current_thread() is threading.main_thread()
        current: object = signal.getsignal(signal.SIGTERM)
        if is_main and current is self:
            signal.signal(signal.SIGTERM, self.handler)

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if _is_stuck():
            print("An env is stuck, so SIGTERM stops this process without saving.", file=sys.stderr)
            raise SystemExit(128 + number)
        if not self._is_watching:
            self._is_watching = True
            threading.Thread(target=self._signal_again_if_stuck, daemon=True).start()
        self.handler(number, frame)

    def _signal_again_if_stuck(self) -> None:
        while isinstance(signal.getsignal(signal.SIGTERM), Watchdog):
            if _is_stuck():
                os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(0.5)
        self._is_watching = False
