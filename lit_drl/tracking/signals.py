"""Turning SIGTERM and Ctrl-C into a request to stop."""

import signal
import threading
from collections.abc import Callable
from typing import Any

from lit_drl.envs.watchdog import Watchdog


class StopRequest:
    """`signal` is the first one received, or 0.

    A second Ctrl-C interrupts at once. SIGTERM does so only if an env is stuck: launchers and
    schedulers repeat it, and that must not cut short a slow iteration and its save.
    """

    def __init__(self, on_signal: Callable[[int], Any] | None = None) -> None:
        self.signal = 0
        self.on_signal = on_signal
        self._got_ctrl_c = False
        self._previous: dict[int, Any] = {}

    def listen(self) -> None:
        if threading.current_thread() is threading.main_thread():
            handlers: dict[int, Any] = {
                signal.SIGTERM: Watchdog(self._receive),
                signal.SIGINT: self._receive,
            }
            for number, handler in handlers.items():
                self._previous.setdefault(number, signal.signal(number, handler))

    def stop_listening(self) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        self._previous.clear()

    def _receive(self, number: int, frame: Any) -> None:
        if number == signal.SIGINT:
            if self._got_ctrl_c:
                raise KeyboardInterrupt
            self._got_ctrl_c = True
        self.signal = self.signal or number
        if self.on_signal:
            self.on_signal(number)
