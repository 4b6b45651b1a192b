"""SLURM's requeue signal, deferred until an iteration has ended."""

import signal
import threading
from typing import Any

import lightning as L
from lightning.pytorch.plugins.environments import SLURMEnvironment


class Requeue:
    """Lightning saves inside the signal handler, when a rollout may be only partly stored."""

    def __init__(self, number: int) -> None:
        self.received = 0
        # Lightning puts back the handlers that it found, when the fit ends.
        self._handler: Any = signal.signal(number, self._receive)

    @classmethod
    def of(cls, trainer: L.Trainer) -> "Requeue | None":
        cluster = trainer._accelerator_connector.cluster_environment
        if not (isinstance(cluster, SLURMEnvironment) and cluster.auto_requeue):
            return None
        is_main = threading.current_thread() is threading.main_thread()
        number = cluster.requeue_signal
        return cls(number) if is_main and number and callable(signal.getsignal(number)) else None

    def carry_out(self, number: int) -> None:
        self.received = 0
        self._handler(number, None)

    def _receive(self, number: int, frame: Any) -> None:
        self.received = number
