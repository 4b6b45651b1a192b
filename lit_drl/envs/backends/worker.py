"""What runs inside a worker process."""

import os
import pickle
import signal
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np

from lit_drl.envs import processes, registry, watchdog
from lit_drl.envs.backends.in_process import InProcessEnvs, ObservationBatch
from lit_drl.envs.global_random import seed_this_process
from lit_drl.envs.history import EpisodeHistory
from lit_drl.envs.source import EnvSource
from lit_drl.errors import LitDRLError, TrainingError
from lit_drl.spaces.description import MASK_KEY, Spaces

ArraySpec = tuple[tuple[int, ...], str]
"""A shape and a dtype."""

_ONLY_ENV = np.ones(1, dtype=bool)


class Worker(gym.Env):
    """What Gymnasium sees of one env: encoded observations, and only the info that is needed.

    The env is made on request, because Gymnasium also builds one of these in the main process.
    """

    def __init__(
        self,
        index: int,
        parent_pid: int,
        observation: ArraySpec,
        action: ArraySpec,
        source: EnvSource | None,
    ) -> None:
        self.index, self.source = index, source
        self.inner: Any = None
        self.observation_space, self.action_space = (
            gym.spaces.Box(0, 1, shape, np.dtype(dtype).type)
            for shape, dtype in (observation, action)
        )
        if os.getpid() != parent_pid:
            _leave_signals_to_the_parent()
            processes.exit_with_parent(parent_pid)

    def serve(self, method: str, requests: Sequence[bytes]) -> tuple[bytes | None, Any]:
        """A pickled result or an error. Gymnasium would end the worker for one that is raised."""
        try:
            with _guarded(watchdog.OPENING if method == "open" else watchdog.CALLING):
                arguments = pickle.loads(requests[self.index])
                return pickle.dumps(getattr(self, f"_{method}")(*arguments)), None
        except Exception as error:
            where = f"In the worker process:\n{traceback.format_exc()}"
            if not isinstance(error, LitDRLError):  # which may not survive pickling
                error = TrainingError(f"Env {self.index} raised {type(error).__name__}: {error}")
            error.add_note(where)
            return None, error

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        with _guarded(watchdog.STEPPING):
            return _unbatched(self.inner.reset(np.array([seed]), _ONLY_ENV))

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        with _guarded(watchdog.STEPPING):
            batch, rewards, terminated, truncated = self.inner.step([action])
        observation, info = _unbatched(batch)
        if terminated[0] or truncated[0]:
            info["report"] = self.inner.reports(_ONLY_ENV)  # in a list, which is not merged
        return observation, rewards.item(), terminated.item(), truncated.item(), info

    def close(self) -> None:
        if self.inner is not None:
            inner, self.inner = self.inner, None
            inner.close()

    def _open(
        self, spaces: Spaces, seed: int, registrations: list[bytes], pickled_source: bytes
    ) -> None:
        if registrations:
            registry.unpack(registrations)
        source = self.source or pickle.loads(pickled_source)
        seed_this_process(seed + self.index)  # a fork starts with its siblings' state
        self.inner = InProcessEnvs(source, spaces, range(self.index, self.index + 1), seed)

    def _each(self, method: str, arguments: tuple[Any, ...]) -> Any:
        return self.inner.each(method, [arguments])[0]

    def _replay(self, history: EpisodeHistory) -> ObservationBatch:
        return self.inner.replay([history])


def _leave_signals_to_the_parent() -> None:
    """A terminal or a scheduler signals every process, but the iteration still has to finish."""

    def ignore(*_: Any) -> None:
        """Programs that the env starts would inherit SIG_IGN."""

    if hasattr(os, "setpgrp"):
        os.setpgrp()
    signal.signal(signal.SIGINT, ignore)
    signal.signal(signal.SIGTERM, watchdog.Watchdog(ignore))


@contextmanager
def _guarded(timer: watchdog.CallTimer) -> Iterator[None]:
    with timer, processes.killed_with_parent():
        yield


def _unbatched(batch: ObservationBatch) -> tuple[np.ndarray, dict[str, Any]]:
    info = {} if batch.action_mask is None else {MASK_KEY: batch.action_mask[0]}
    return batch.observation[0], info
