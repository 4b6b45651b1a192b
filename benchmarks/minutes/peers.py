"""One run of a peer: python -m benchmarks.minutes.peers MODULE ENV SEED"""

import sys
from importlib import import_module

import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize, sync_envs_normalization

from benchmarks.minutes.tasks import (
    CONFIRMING_EPISODES,
    CONFIRMING_SEED,
    EPISODES,
    REACHED_AT,
    TASKS,
)


class StopAtGoal(BaseCallback):
    """It validates after an iteration's updates, as lit_drl does."""

    def __init__(self, env: str, seed: int) -> None:
        super().__init__()
        self.task, self.seed, self.envs = TASKS[env], seed, make_vec_env(env, EPISODES)
        self.due, self.has_reached = self.task.interval, False
        if self.task.zoo.normalize:
            self.envs = VecNormalize(self.envs, training=False, norm_reward=False)

    def _on_rollout_start(self) -> None:
        timesteps = self.model.num_timesteps
        if timesteps < self.due:
            return
        self.due = timesteps + self.task.interval
        tests = (EPISODES, 1000 + self.seed), (CONFIRMING_EPISODES, CONFIRMING_SEED + timesteps)
        self.has_reached = all(self._score(*test) >= self.task.goal for test in tests)
        if self.has_reached:
            REACHED_AT.write_text(str(timesteps))

    def _on_step(self) -> bool:
        return not self.has_reached

    def _score(self, episodes: int, seed: int) -> float:
        if self.task.zoo.normalize:
            sync_envs_normalization(self.training_env, self.envs)
        self.envs.seed(seed)
        return evaluate_policy(self.model, self.envs, episodes)[0]


def main(module: str, env: str, seed: int) -> None:
    torch.set_num_threads(1)
    zoo = TASKS[env].zoo
    envs = make_vec_env(env, zoo.num_envs, seed=seed)
    algorithm = getattr(import_module(module), zoo.algorithm)
    model = algorithm(
        "MlpPolicy", VecNormalize(envs) if zoo.normalize else envs, seed=seed, **zoo.arguments
    )
    model.learn(zoo.timesteps, StopAtGoal(env, seed))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]))
