"""Gymnasium's AsyncVectorEnv, with a limit on every wait."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import count
from multiprocessing.util import Finalize
from typing import Any

from gymnasium.vector import AsyncVectorEnv, AutoresetMode

from lit_drl.envs import processes
from lit_drl.envs.checks.faults import WORKER_DIED, warn
from lit_drl.errors import ConfigError, TrainingError

TIMEOUT_VARIABLE = "LIT_DRL_WORKER_TIMEOUT"
DEFAULT_TIMEOUT = 1800.0  # seconds, as in torch.distributed
SECONDS_TO_WARN = 60
POLLS_PER_SECOND = 5


class WorkerPool(AsyncVectorEnv):
    """Notices a worker that died or is stuck, and leaves none behind when it is closed."""

    def __init__(self, makers: Sequence[Callable[[], Any]], start_method: str) -> None:
        self.timeout = _timeout()
        self.parent_pipes, self.processes = [], []
        self._has_warned = False
        self._busy: set[int] = set()  # the workers whose reply is due
        try:
            super().__init__(
                makers, copy=False, context=start_method, autoreset_mode=AutoresetMode.DISABLED
            )
        except BaseException:
            processes.kill(self.processes)
            self.close()
            raise
        # At exit, multiprocessing would wait for ever after a SIGTERM, which workers defer.
        self._finalizer = Finalize(self, processes.kill, (self.processes,), exitpriority=0)

    def reset_wait(self, timeout: float | None = None) -> Any:
        self._wait_for_replies("reset()")
        return super().reset_wait()

    def step_wait(self, timeout: float | None = None) -> Any:
        self._wait_for_replies("step()")
        return super().step_wait()

    def call_wait(self, timeout: float | None = None) -> Any:
        self._wait_for_replies("its constructor or another method")
        return super().call_wait()

    def close_extras(self, timeout: float | None = None, terminate: bool = False) -> None:
        """Gymnasium's gives up on all workers if one is dead, and waits for one that is stuck."""
        workers = list(zip(self.parent_pipes, self.processes, strict=False))
        with processes.closing_deadline(self.processes):
            for pipe, _ in workers:
                with suppress(AttributeError, OSError):  # the worker has ended
                    pipe.send(("close", None))
            for index, (pipe, process) in enumerate(workers):
                if index in self._busy and not pipe.poll(2 / len(self._busy)):
                    processes.kill([process])
                if process.pid is not None:
                    processes.join(process)
        for pipe in filter(None, self.parent_pipes):
            pipe.close()

    def _wait_for_replies(self, call: str) -> None:
        """Counts polls and not seconds, so that a suspended job does not time out."""
        self._busy = set(range(self.num_envs))
        for index, pipe in enumerate(self.parent_pipes):
            for polls in count(1):
                if pipe.poll(1 / POLLS_PER_SECOND):
                    break
                if not all(process.is_alive() for process in self.processes):
                    raise TrainingError(WORKER_DIED)
                self._check_wait(f"Env {index} has been in {call}", polls / POLLS_PER_SECOND)
            self._busy.remove(index)

    def _check_wait(self, what: str, seconds: float) -> None:
        if seconds >= self.timeout:
            raise TrainingError(
                f"{what} for {seconds:g} s, so its worker counts as stuck. If the env is only "
                f"slow, set the environment variable {TIMEOUT_VARIABLE} to more seconds."
            )
        if seconds >= SECONDS_TO_WARN and not self._has_warned:
            self._has_warned = True
            warn(f"{what} for {seconds:g} s. Its worker is given up after {self.timeout:g} s.")


def _timeout() -> float:
    given = os.environ.get(TIMEOUT_VARIABLE) or DEFAULT_TIMEOUT
    with suppress(ValueError):
        if float(given) > 0:
            return float(given)
    raise ConfigError(f"{TIMEOUT_VARIABLE} must be a positive number of seconds, not {given!r}.")
