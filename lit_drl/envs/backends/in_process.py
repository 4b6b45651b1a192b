"""Envs that are stepped one after another in this process."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from lit_drl.envs.backends.checked_env import CheckedEnv
from lit_drl.envs.checks.step_checks import Report
from lit_drl.envs.global_random import GlobalStreams
from lit_drl.envs.history import EpisodeHistory
from lit_drl.envs.open_env import OpenEnv
from lit_drl.envs.source import EnvSource
from lit_drl.errors import ConfigError
from lit_drl.spaces.description import Spaces


class ObservationBatch(NamedTuple):
    """The observations and masks of some envs, a row each."""

    observation: np.ndarray
    action_mask: np.ndarray | None


class InProcessEnvs:
    """Unlike Gymnasium's SyncVectorEnv, checks an observation before it is cast."""

    def __init__(self, source: EnvSource, spaces: Spaces, indices: range, seed: int) -> None:
        self.envs: list[CheckedEnv] = []
        self._indices, self._has_masks = indices, spaces.has_action_mask
        with ExitStack() as cleanup:
            for index in indices:
                open_env = self._open_env(source, seed + index)
                cleanup.callback(open_env.close)
                open_env.require(spaces)
                self.envs.append(CheckedEnv(open_env, spaces, index))
            self._reader = open_env.reader(spaces.observation)
            cleanup.callback(self._reader.check_bounds)
            self.close = cleanup.pop_all().close
        self._steppers = [(env.open_env.streams, env.step_in_current_streams) for env in self.envs]

    def reset(self, seeds: np.ndarray, which: np.ndarray) -> ObservationBatch:
        positions = which.nonzero()[0].tolist()
        observations = [self.envs[position].reset(int(seeds[position])) for position in positions]
        return self._batch(observations, positions)

    def step(
        self, actions: np.ndarray
    ) -> tuple[ObservationBatch, np.ndarray, np.ndarray, np.ndarray]:
        steps = GlobalStreams.run_each(self._steppers, actions)
        observations, rewards, terminated, truncated = zip(*steps, strict=True)
        masks = np.array([env.action_mask for env in self.envs]) if self._has_masks else None
        batch = ObservationBatch(self._reader.each(observations, self._indices), masks)
        flags = np.fromiter(terminated, bool), np.fromiter(truncated, bool)
        return batch, np.fromiter(rewards, float), *flags

    def replay(self, histories: Sequence[EpisodeHistory]) -> ObservationBatch:
        observations = self.each("replay", [(history,) for history in histories])
        return self._batch(observations, range(len(self.envs)))

    def reports(self, which: np.ndarray) -> list[Report]:
        return [self.envs[position].report() for position in which.nonzero()[0]]

    def each(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Call a method of every CheckedEnv, each with its own arguments."""
        return [getattr(env, method)(*own) for env, own in zip(self.envs, arguments, strict=True)]

    def _batch(self, observations: list[Any], positions: Sequence[int]) -> ObservationBatch:
        observation = self._reader.each(observations, [self._indices[at] for at in positions])
        masks = (
            np.array([self.envs[at].action_mask for at in positions]) if self._has_masks else None
        )
        return ObservationBatch(observation, masks)

    def _open_env(self, source: EnvSource, seed: int) -> OpenEnv:
        try:
            return OpenEnv(source, seed)
        except ConfigError as error:
            if not self.envs:
                raise
            raise ConfigError(
                f"{str(error).rstrip('.')}. If there can be only one such env, set num_envs=1."
            ) from error.__cause__
