"""Envs that each run in a process of their own, on Gymnasium's AsyncVectorEnv."""

import multiprocessing
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode

from lit_drl.envs import registry
from lit_drl.envs.backends.in_process import InProcessEnvs, ObservationBatch
from lit_drl.envs.checks import step_checks
from lit_drl.envs.checks.faults import WORKER_DIED
from lit_drl.envs.global_random import seed_this_process
from lit_drl.envs.source import EnvSource
from lit_drl.errors import ConfigError, LitDRLError, TrainingError
from lit_drl.spaces.description import MASK_KEY, Spaces

_THE_ONE = np.ones(1, dtype=bool)


class Worker(gym.Env):
    """What Gymnasium sees of one env: encoded observations, and only the info that is needed.

    The env is made on request, because Gymnasium also builds one of these in the main process.
    """

    def __init__(
        self, source: EnvSource, spaces: Spaces, index: int, registrations: list[bytes]
    ) -> None:
        self.source, self.spaces, self.index = source, spaces, index
        self.registrations = registrations
        self.inner: Any = None
        layout, actions = spaces.observation, spaces.action
        self.observation_space = gym.spaces.Box(0, 1, layout.shape, np.dtype(layout.dtype).type)
        self.action_space = gym.spaces.Box(0, 1, actions.shape, np.dtype(actions.dtype).type)

    def serve(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> tuple[Any, Any]:
        """A result or an error. Gymnasium would shut the worker down for one that is raised."""
        try:
            return getattr(self, f"_{method}")(*arguments[self.index]), None
        except Exception as error:
            where = f"In the worker process:\n{traceback.format_exc()}"
            if not isinstance(error, LitDRLError):  # which may not survive pickling
                error = TrainingError(f"Env {self.index} raised {type(error).__name__}: {error}")
            error.add_note(where)
            return None, error

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        return self._shown(self.inner.reset(np.array([seed]), _THE_ONE))

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        sight, rewards, terminated, truncated = self.inner.step([action])
        observation, info = self._shown(sight)
        if terminated[0] or truncated[0]:
            info["report"] = self.inner.reports(_THE_ONE)  # in a list, which is not merged
        return observation, rewards.item(), terminated.item(), truncated.item(), info

    def close(self) -> None:
        if self.inner is not None:
            inner, self.inner = self.inner, None
            inner.close()

    def _open(self, seed: int) -> None:
        if hasattr(os, "setpgrp"):
            os.setpgrp()  # Ctrl-C must not reach a worker: the iteration still has to finish
        if self.registrations:
            registry.unpack(self.registrations)
        seed_this_process(seed + self.index)  # a fork starts with its siblings' state
        own = range(self.index, self.index + 1)
        self.inner = InProcessEnvs(self.source, self.spaces, own, seed)

    def _each(self, method: str, arguments: tuple[Any, ...]) -> Any:
        return self.inner.each(method, [arguments])[0]

    def _replay(self, *episode: Any) -> ObservationBatch:
        return self.inner.replay([episode])

    @staticmethod
    def _shown(sight: ObservationBatch) -> tuple[np.ndarray, dict[str, Any]]:
        info = {} if sight.action_mask is None else {MASK_KEY: sight.action_mask[0]}
        return sight.observation[0], info


class WorkerEnvs:
    """Has the methods of InProcessEnvs."""

    def __init__(self, source: EnvSource, spaces: Spaces, indices: range, seed: int) -> None:
        # Unless the user chose, Linux forks: that need not import torch again.
        usual = "fork" if sys.platform == "linux" else "spawn"
        method = multiprocessing.get_start_method(allow_none=True) or usual
        registrations = [] if method == "fork" else registry.pack()
        makers: list[Any] = [partial(Worker, source, spaces, i, registrations) for i in indices]
        self._info: dict[str, Any] = {}
        try:
            self.envs: Any = AsyncVectorEnv(
                makers, copy=False, context=method, autoreset_mode=AutoresetMode.DISABLED
            )
        except LitDRLError:
            raise
        except Exception as error:
            raise ConfigError(
                f"Starting a process for {source.name} by {method} raised "
                f"{type(error).__name__}: {error}. Its callable, env_kwargs and wrappers must be "
                "picklable, and a script needs `if __name__ == '__main__':` around its fit."
            ) from error
        try:
            self._serve("open", [(seed,)] * len(indices))
        except BaseException:
            self.close()
            raise

    def reset(self, seeds: np.ndarray, which: np.ndarray) -> ObservationBatch:
        observation, info = self.envs.reset(seed=seeds.tolist(), options={"reset_mask": which})
        return ObservationBatch(
            observation[which], info[MASK_KEY][which] if MASK_KEY in info else None
        )

    def step(
        self, actions: np.ndarray
    ) -> tuple[ObservationBatch, np.ndarray, np.ndarray, np.ndarray]:
        observation, rewards, terminated, truncated, self._info = self.envs.step(actions)
        return (
            ObservationBatch(observation.copy(), self._info.get(MASK_KEY)),
            rewards,
            terminated,
            truncated,
        )

    def replay(self, episodes: Sequence[tuple[Any, ...]]) -> ObservationBatch:
        observations, masks = zip(*self._serve("replay", episodes), strict=True)
        return ObservationBatch(
            np.concatenate(observations), None if masks[0] is None else np.concatenate(masks)
        )

    def reports(self, which: np.ndarray) -> list[step_checks.Report]:
        if "report" in self._info and self._info["_report"][which].all():
            return [report for (report,) in self._info["report"][which]]
        reports = self.each("report", [()] * len(which))
        return [reports[index] for index in which.nonzero()[0]]

    def each(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        return self._serve("each", [(method, own) for own in arguments])

    def close(self) -> None:
        try:
            with warnings.catch_warnings(action="ignore"):
                self.envs.close(timeout=5)
        except (EOFError, ConnectionError, AttributeError):
            # A worker has died, and Gymnasium gave up on the others.
            for process in self.envs.processes:
                with suppress(OSError):
                    process.terminate()
            self.envs.closed = True

    def _serve(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        try:
            results, errors = zip(*self.envs.call("serve", method, arguments), strict=True)
        except (EOFError, ConnectionError) as error:
            raise TrainingError(WORKER_DIED) from error
        for failure in filter(None, errors):
            raise failure
        return list(results)
