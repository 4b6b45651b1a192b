"""Turning SIGTERM and Ctrl-C into a request to stop."""

import signal
import threading
from collections.abc import Callable
from typing import Any

SIGNALS = (signal.SIGTERM, signal.SIGINT)


class StopRequest:
    """`signal` is the first one received, or 0. A second Ctrl-C interrupts at once."""

    def __init__(self, on_signal: Callable[[int], Any] | None = None) -> None:
        self.signal = 0
        self.on_signal = on_signal
        self._previous: dict[int, Any] = {}

    def listen(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in SIGNALS:
                self._previous.setdefault(number, signal.signal(number, self._receive))

    def stop_listening(self) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        self._previous.clear()

    def _receive(self, number: int, frame: Any) -> None:
        if self.signal == number == signal.SIGINT:
            raise KeyboardInterrupt
        self.signal = self.signal or number
        if self.on_signal:
            self.on_signal(number)
