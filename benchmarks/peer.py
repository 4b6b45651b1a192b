"""Stable-Baselines3 and sb3-contrib, as their documentation sets them up."""

import gc
import time

import ale_py
import gymnasium as gym
import sb3_contrib
import stable_baselines3
import torch
import torch._dynamo  # the first optimiser would import it in every fork
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_atari_env, make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack

from benchmarks.cases import PONG, Case
from benchmarks.isolation import Measurement, peak_megabytes

gym.register_envs(ale_py)
gc.freeze()


class Clock(BaseCallback):
    def __init__(self, warm_up: int) -> None:
        super().__init__()
        self.warm_up = warm_up
        self.started: tuple[float, int] | None = None

    def _on_rollout_start(self) -> None:
        if self.started is None and self.model.num_timesteps >= self.warm_up:
            self.started = time.perf_counter(), self.model.num_timesteps

    def _on_step(self) -> bool:
        return True


def measure(case: Case, threads: int) -> Measurement:
    """Always in float32: the peers have no mixed precision."""
    torch.set_num_threads(threads)
    if case.env == PONG:
        policy, env = "CnnPolicy", VecFrameStack(make_atari_env(PONG, case.num_envs, seed=0), 4)
    else:
        policy, env = "MlpPolicy", make_vec_env(case.env, case.num_envs, seed=0)
    algorithm = getattr(stable_baselines3, case.algorithm, None) or getattr(
        sb3_contrib, case.algorithm
    )
    model, clock = algorithm(policy, env, seed=0, device="cpu", **case.peer), Clock(case.warm_up)
    model.learn(case.warm_up + case.timesteps, callback=clock)
    assert clock.started is not None
    seconds, timesteps = (
        time.perf_counter() - clock.started[0],
        model.num_timesteps - clock.started[1],
    )
    weights = (w for name, w in model.policy.named_parameters() if "target" not in name)
    return Measurement(timesteps, seconds, peak_megabytes(), sum(w.numel() for w in weights))
