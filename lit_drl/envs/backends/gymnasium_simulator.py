"""Copies of any Gymnasium env, in this process or in workers."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lit_drl.envs.attributes import one_each
from lit_drl.envs.backends.in_process import InProcessEnvs
from lit_drl.envs.backends.workers import WorkerEnvs
from lit_drl.envs.checks.step_checks import Report
from lit_drl.envs.simulator import Simulator, Step
from lit_drl.envs.step_infos import Info
from lit_drl.envs.watchdog import CALLING


class GymnasiumSimulator(Simulator):
    """Seeds every episode, so that the history to replay is one episode at most."""

    envs: InProcessEnvs | WorkerEnvs

    def _reports(self, which: np.ndarray) -> list[Report]:
        return self.envs.reports(which)

    def _plain_infos(self) -> list[Info]:
        return self._each("plain_info", [()] * self.num_envs)

    def run_on_envs(self, name: str, functions: Sequence[Callable[[Any], Any]]) -> list[Any]:
        return self._each("run", [(function,) for function in functions])

    def raw_observations(self) -> list[Any]:
        return self._each("raw_observation", [()] * self.num_envs)

    def get_attr(self, name: str) -> list[Any]:
        return self._each("get_attr", [(name,)] * self.num_envs)

    def call(self, name: str, /, *args: Any, **kwargs: Any) -> list[Any]:
        return self._each("call", [(name, args, kwargs)] * self.num_envs)

    def _set_attr(self, name: str, value: Any) -> None:
        self._each("set_attr", [(name, own) for own in one_each(value, self.num_envs)])

    def _each(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        with CALLING:
            return self.envs.each(method, arguments)

    def _make_envs(self) -> None:
        kind = WorkerEnvs if self.source.subprocesses else InProcessEnvs
        self.envs = kind(self.source, self.spaces, range(self.num_envs), self._build_seed)
        self.time_limit = self.envs.each("time_limit", [()] * self.num_envs)[0]

    def _close_envs(self) -> None:
        self.envs.close()

    def _reset(self, which: np.ndarray) -> None:
        observation, mask = self.envs.reset(self._seeds, which)
        if len(observation) < self.num_envs:
            observation, mask = self._merge_reset_rows(which, observation, mask)
        self.observation, self.action_mask = observation, mask

    def _step(self, action: np.ndarray) -> Step:
        (self.observation, self.action_mask), score, terminated, truncated = self.envs.step(action)
        done = terminated | truncated
        reward = score.astype(np.float32)
        return Step(self.observation, self.action_mask, score, reward, terminated, done, done)

    def _to_reseed(self, restarted: np.ndarray) -> np.ndarray:
        return restarted

    def _replay(self) -> None:
        histories = self._episode_histories([*self.attribute_log])
        self.observation, self.action_mask = self.envs.replay(histories)
