"""Stable-Baselines3 and sb3-contrib, as their documentation sets them up."""

import gc

import ale_py
import gymnasium as gym
import sb3_contrib
import stable_baselines3
import torch
import torch._dynamo  # the first optimiser would import it in every fork
from stable_baselines3.common.env_util import make_atari_env, make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack

from benchmarks.cases import PONG, Case
from benchmarks.isolation import Measurement
from benchmarks.peer_clock import learn

gym.register_envs(ale_py)
gc.freeze()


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
    if case.has_memory:
        algorithm, policy = sb3_contrib.RecurrentPPO, "MlpLstmPolicy"
    model = algorithm(policy, env, seed=0, device="cpu", **case.peer)
    weights = (w for name, w in model.policy.named_parameters() if "target" not in name)
    return learn(model, case, sum(weight.numel() for weight in weights))
