"""A home battery on a spot tariff: charge when electricity is cheap, and use it when it is not."""

import csv
import math
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete

KWH = 3.6e6  # joules
DAY, STEP = 86_400, 900  # seconds
CAPACITY = 10 * KWH
MAX_POWER = 4000.0  # watts
EFFICIENCY = 0.95  # of charging, and again of discharging
EXPORT_FEE = 4.0  # cents a kWh

Observation = dict[str, np.ndarray]


class Battery(gym.Env):
    """One day in 96 steps. The reward is minus the household's bill, in cents.

    The actions are to discharge, rest or charge. If `continuous`, the action is the charging power
    in watts, which is negative to discharge.
    """

    def __init__(self, continuous: bool = False) -> None:
        self.continuous = continuous
        self.action_space = Box(-MAX_POWER, MAX_POWER, (1,)) if continuous else Discrete(3)
        self.observation_space = Dict(
            charge=Box(0, CAPACITY, (1,), np.float64),  # joules
            load=Box(0, 10_000, (1,), np.float64),  # watts that the house draws
            price=Box(0, 200, (1,), np.float64),  # cents a kWh
            time=Box(0, DAY, (1,), np.float64),  # seconds since midnight
        )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=seed)
        self.time = 0
        self.charge = self.np_random.uniform(0, 0.3) * CAPACITY
        self.price_deviation = self.np_random.normal(0, 3)
        return self._observe(), {}

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        power = float(action[0]) if self.continuous else (int(action) - 1) * MAX_POWER
        if power > 0:
            energy = min(power * STEP, (CAPACITY - self.charge) / EFFICIENCY)
            self.charge = min(self.charge + energy * EFFICIENCY, CAPACITY)
        else:
            energy = max(power * STEP, -self.charge * EFFICIENCY)
            self.charge = max(self.charge + energy / EFFICIENCY, 0.0)
        bought = (self.load * STEP + energy) / KWH
        cost = bought * (self.price if bought > 0 else self.price - EXPORT_FEE)
        self.time += STEP
        self.price_deviation = 0.9 * self.price_deviation + self.np_random.normal(0, 1.3)
        return self._observe(), -cost, self.time >= DAY, False, {"cost": cost}

    def _observe(self) -> Observation:
        demand = math.cos(4 * math.pi * (self.time / DAY - 8 / 24))  # peaks at 08:00 and 20:00
        self.price = max(24 + 11 * demand + self.price_deviation, 0.0)
        self.load = (700 + 400 * demand) * self.np_random.uniform(0.6, 1.4)
        names = ("charge", "load", "price", "time")
        return {name: np.array([getattr(self, name)], np.float64) for name in names}


def rule(observation: Observation) -> int:
    """Charge below 17 cents, and discharge above 30."""
    price = observation["price"][0]
    return 2 if price < 17 else 0 if price > 30 else 1


def continuous_rule(observation: Observation) -> np.ndarray:
    """The same thresholds, at full power."""
    return np.array([(rule(observation) - 1) * MAX_POWER], np.float32)


def write_log(path: str | Path, days: int = 365, noise: float = 0.3, seed: int = 77) -> None:
    """A CSV file of the rule at work. With the probability `noise`, it acts at random."""
    env, rng = Battery(), np.random.default_rng(seed)
    with open(path, "w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["day", "charge", "load", "price", "time", "action", "reward", "ended"])
        for day in range(days):
            observation, ended = env.reset(seed=seed + day)[0], False
            while not ended:
                action = rng.integers(3) if rng.random() < noise else rule(observation)
                readings = [reading[0] for reading in observation.values()]
                observation, reward, ended, _, _ = env.step(action)
                writer.writerow([day, *readings, action, reward, ended])
