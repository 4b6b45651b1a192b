"""The thermostat of a laboratory incubator: hold 37 °C, though people keep opening the door."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete

STEP, STEPS = 30.0, 120  # seconds, and steps in an episode
SETPOINT = 310.15  # kelvin
MAX_POWER = 80.0  # watts
HEATER_CAPACITY, CHAMBER_CAPACITY = 600.0, 4000.0  # joules a kelvin
HEATER_CONDUCTANCE, WALL_CONDUCTANCE, DOOR_CONDUCTANCE = 6.0, 2.0, 5.0  # watts a kelvin
DOOR_PROBABILITY = 0.03  # that it is open during a step
ENERGY_PRICE = 0.15 / 3.6e6  # dollars a joule
SPOILAGE = 2e-5  # dollars a second, for each kelvin off the setpoint


class Thermostat(gym.Env):
    """One hour in 120 steps. The reward is minus the cost of energy and spoilage, in dollars.

    The observation is the temperature of the chamber, the heater and the room, in kelvin. The
    actions are off and on. If `continuous`, the action is the heater's power in watts.
    """

    def __init__(self, continuous: bool = False) -> None:
        self.continuous = continuous
        self.action_space = Box(0, MAX_POWER, (1,)) if continuous else Discrete(2)
        self.observation_space = Box(250, 400, (3,), np.float64)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.steps = 0
        self.room = self.np_random.uniform(290, 299)
        self.chamber = SETPOINT + self.np_random.uniform(-1.5, 0.5)
        self.heater = self.chamber + self.np_random.uniform(0, 6)
        return np.array([self.chamber, self.heater, self.room]), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        power = float(action[0]) if self.continuous else int(action) * MAX_POWER
        is_open = self.np_random.random() < DOOR_PROBABILITY
        gained = HEATER_CONDUCTANCE * (self.heater - self.chamber)
        lost = (WALL_CONDUCTANCE + is_open * DOOR_CONDUCTANCE) * (self.chamber - self.room)
        self.heater += (power - gained) * STEP / HEATER_CAPACITY
        self.chamber += (gained - lost) * STEP / CHAMBER_CAPACITY
        self.room += self.np_random.normal(0, 0.05)
        self.steps += 1
        cost = (ENERGY_PRICE * power + SPOILAGE * abs(self.chamber - SETPOINT)) * STEP
        observation = np.array([self.chamber, self.heater, self.room])
        return observation, -cost, False, self.steps >= STEPS, {"cost": cost}


def rule(observation: np.ndarray) -> int:
    """Heat while the chamber is below the setpoint."""
    return int(observation[0] < SETPOINT)


def continuous_rule(observation: np.ndarray) -> np.ndarray:
    """Proportional control: 40 watts a kelvin, around the power that an average room needs."""
    power = 32 + 40 * (SETPOINT - observation[0])
    return np.array([min(max(power, 0), MAX_POWER)], np.float32)
