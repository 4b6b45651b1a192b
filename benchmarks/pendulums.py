"""A batched simulator in torch, as rsl_rl's `VecEnv`: each env swings up several pendulums."""

import math
from typing import Any

import torch
from tensordict import TensorDict
from torch import Tensor


class Pendulums:
    """With 12 of them it has the 48 observations and 12 actions of a legged robot."""

    max_episode_length = 200

    def __init__(self, num_envs: int, pendulums: int, device: str = "cpu") -> None:
        self.num_envs, self.num_actions, self.device = num_envs, pendulums, device
        self.cfg: dict[str, Any] = {}
        self.episode_length_buf = torch.zeros(num_envs, dtype=torch.int64, device=device)
        self.speed, self.torque = torch.zeros(2, num_envs, pendulums, device=device)
        self.angle = self._random_angles()

    def get_observations(self) -> TensorDict:
        features = self.angle.cos(), self.angle.sin(), self.speed, self.torque
        return TensorDict({"policy": torch.cat(features, 1)}, [self.num_envs])

    def step(self, action: Tensor) -> tuple[TensorDict, Tensor, Tensor, dict[str, Any]]:
        self.torque = action.clamp(-2, 2)
        cost = self.angle.square() + 0.1 * self.speed.square() + 0.001 * self.torque.square()
        self.speed = (self.speed + 0.75 * self.angle.sin() + 0.15 * self.torque).clamp(-8, 8)
        self.angle = (self.angle + 0.05 * self.speed + math.pi) % (2 * math.pi) - math.pi
        self.episode_length_buf += 1
        done = self.episode_length_buf >= self.max_episode_length
        self.episode_length_buf *= ~done
        self.angle = self._random_angles().where(done[:, None], self.angle)
        self.speed = self.speed * ~done[:, None]
        return self.get_observations(), -cost.mean(1), done, {"time_outs": done}

    def _random_angles(self) -> Tensor:
        return (2 * torch.rand_like(self.speed) - 1) * math.pi
