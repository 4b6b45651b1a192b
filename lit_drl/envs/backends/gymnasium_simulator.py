"""Copies of any Gymnasium env, in this process or in workers."""

from typing import Any

import numpy as np

from lit_drl.envs.attributes import one_each
from lit_drl.envs.backends.in_process import InProcessEnvs
from lit_drl.envs.backends.workers import WorkerEnvs
from lit_drl.envs.checks.step_checks import Report
from lit_drl.envs.simulator import Simulator, Step


class GymnasiumSimulator(Simulator):
    """Seeds every episode, so that the history to replay is one episode at most."""

    envs: InProcessEnvs | WorkerEnvs

    def _reports(self, which: np.ndarray) -> list[Report]:
        return self.envs.reports(which)

    def raw_observations(self) -> list[Any]:
        return self.envs.each("raw_observation", [()] * self.num_envs)

    def get_attr(self, name: str) -> list[Any]:
        return self.envs.each("get_attr", [(name,)] * self.num_envs)

    def call(self, name: str, /, *args: Any, **kwargs: Any) -> list[Any]:
        return self.envs.each("call", [(name, args, kwargs)] * self.num_envs)

    def _set_attr(self, name: str, value: Any) -> None:
        self.envs.each("set_attr", [(name, own) for own in one_each(value, self.num_envs)])

    def _make_envs(self) -> None:
        kind = WorkerEnvs if self.source.subprocesses else InProcessEnvs
        self.envs = kind(self.source, self.spaces, range(self.num_envs), self._build_seed)
        self.time_limit = self.envs.each("time_limit", [()] * self.num_envs)[0]

    def _close_envs(self) -> None:
        self.envs.close()

    def _reset(self, which: np.ndarray) -> None:
        observation, mask = self.envs.reset(self._seeds, which)
        if len(observation) < self.num_envs:
            observation, mask = self._with_others(which, observation, mask)
        self.observation, self.action_mask = observation, mask

    def _step(self, action: np.ndarray) -> Step:
        (self.observation, self.action_mask), score, terminated, truncated = self.envs.step(action)
        done = terminated | truncated
        reward = score.astype(np.float32)
        return Step(self.observation, self.action_mask, score, reward, terminated, done, done)

    def _to_reseed(self, restarted: np.ndarray) -> np.ndarray:
        return restarted

    def _replay(self, actions: np.ndarray) -> None:
        episodes = []
        for index, steps in enumerate(self._steps_since_seed):
            own_actions = actions[len(actions) - steps :, index] if steps else ()
            settings = [
                (int(when[index]), name, one_each(value, self.num_envs)[index])
                for name, value, when in self.settings
            ]
            episodes.append((int(self._seeds[index]), own_actions, settings))
        self.observation, self.action_mask = self.envs.replay(episodes)
