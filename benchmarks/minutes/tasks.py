"""The goals, our budgets, and the peers' settings from RL Baselines3 Zoo."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

OURS, SB3, SBX = LIBRARIES = "lit_drl", "Stable-Baselines3", "SBX"
CAP_MINUTES = 10
EPISODES, CONFIRMING_EPISODES, CONFIRMING_SEED = 10, 20, 54321
REACHED_AT = Path("reached-at.txt")  # a run that meets its goal writes its timesteps here


@dataclass(frozen=True)
class Falling:
    """Linearly to 0 over the budget. The peers pass the fraction of it that is left."""

    start: float

    def __call__(self, remaining: float) -> float:
        return self.start * remaining


@dataclass(frozen=True)
class Zoo:
    algorithm: str
    timesteps: int
    arguments: dict[str, Any]
    num_envs: int = 1
    normalize: bool = False


@dataclass(frozen=True)
class Task:
    goal: float
    algorithm: str  # the manual's advice, with its defaults
    timesteps: int  # our budget, over which the default learning rates fall
    interval: int  # timesteps between validations, for every library
    zoo: Zoo


_CARTPOLE = {
    "n_steps": 32,
    "batch_size": 256,
    "n_epochs": 20,
    "gamma": 0.98,
    "gae_lambda": 0.8,
    "learning_rate": Falling(1e-3),
    "clip_range": Falling(0.2),
}
_ACROBOT = {"n_steps": 256, "n_epochs": 4, "gae_lambda": 0.94}
_LANDER = {"n_steps": 1024, "n_epochs": 4, "gamma": 0.999, "gae_lambda": 0.98, "ent_coef": 0.01}
_CONTINUOUS_LANDER = {
    "learning_rate": Falling(7.3e-4),
    "tau": 0.01,
    "learning_starts": 10_000,
    "policy_kwargs": {"net_arch": [400, 300]},
}
TASKS = {
    "CartPole-v1": Task(475, "PPO", 100_000, 4096, Zoo("PPO", 100_000, _CARTPOLE, 8)),
    "Acrobot-v1": Task(-100, "PPO", 100_000, 4096, Zoo("PPO", 1_000_000, _ACROBOT, 16, True)),
    "LunarLander-v3": Task(200, "PPO", 500_000, 16_384, Zoo("PPO", 1_000_000, _LANDER, 16)),
    "Pendulum-v1": Task(-200, "XQC", 10_000, 1000, Zoo("SAC", 20_000, {"learning_rate": 1e-3})),
    "LunarLanderContinuous-v3": Task(
        200, "XQC", 100_000, 2000, Zoo("SAC", 500_000, _CONTINUOUS_LANDER)
    ),
    "Hopper-v5": Task(
        2000, "XQC", 100_000, 2000, Zoo("SAC", 1_000_000, {"learning_starts": 10_000})
    ),
}
