"""A queue of jobs: rent enough servers to keep it short, and no more."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete

STEP, STEPS = 60, 100  # seconds, and steps in an episode
MAX_SERVERS = 8
SERVER_RATE = 25.0  # jobs a second
MAX_RATE = MAX_SERVERS * SERVER_RATE
MAX_WAITING = 20_000  # further jobs are dropped
# In millionths of a dollar, as the provider bills them.
RENT, START_UP = 50_000, 40_000  # of a server for a step, and of starting one
DELAY, DROP = 30, 100  # of a job that waits for a step, and of one that is dropped

Observation = dict[str, np.ndarray]


class Queue(gym.Env):
    """100 steps of a minute. The reward is minus the cost, in millionths of a dollar.

    The action is the number of servers, from 0 to 8. If `continuous`, it is the capacity to rent,
    in jobs a second.
    """

    def __init__(self, continuous: bool = False) -> None:
        self.continuous = continuous
        self.action_space = Box(0, MAX_RATE, (1,)) if continuous else Discrete(MAX_SERVERS + 1)
        self.observation_space = Dict(
            arrival_rate=Box(0, MAX_RATE, (1,), np.float64),  # jobs a second
            capacity=Box(0, MAX_RATE, (1,), np.float64),  # jobs a second
            waiting=Box(0, MAX_WAITING, (1,), np.int64),  # jobs
        )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=seed)
        self.steps, self.waiting = 0, 0
        self.arrival_rate = self.capacity = self.np_random.uniform(20, 150)
        return self._observe(), {}

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        capacity = float(action[0]) if self.continuous else int(action) * SERVER_RATE
        started = max(capacity - self.capacity, 0) / SERVER_RATE
        drift = 0.02 * (70 - self.arrival_rate) + self.np_random.normal(0, 12)
        self.arrival_rate = min(max(self.arrival_rate + drift, 5.0), 180.0)
        arrived = int(self.np_random.poisson(self.arrival_rate * STEP))
        unserved = max(self.waiting + arrived - int(capacity * STEP), 0)
        self.capacity, self.waiting = capacity, min(unserved, MAX_WAITING)
        self.steps += 1
        cost = RENT * capacity / SERVER_RATE + START_UP * started
        cost += DELAY * self.waiting + DROP * (unserved - self.waiting)
        return self._observe(), -cost, False, self.steps >= STEPS, {"cost": cost}

    def _observe(self) -> Observation:
        return {
            "arrival_rate": np.array([self.arrival_rate]),
            "capacity": np.array([self.capacity]),
            "waiting": np.array([self.waiting], np.int64),
        }


def continuous_rule(observation: Observation) -> np.ndarray:
    """Aim at 80% utilisation, and add enough to clear the queue in two minutes."""
    wanted = observation["arrival_rate"][0] / 0.8 + observation["waiting"][0] / 120
    return np.array([min(wanted, MAX_RATE)], np.float32)


def rule(observation: Observation) -> int:
    """The same, to the nearest whole server."""
    return math.floor(continuous_rule(observation)[0] / SERVER_RATE + 0.5)
