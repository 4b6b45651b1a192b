"""Envs in units and shapes that no benchmark has."""

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete


class Dial(gym.Env):
    """Pays for an action that matches the first feature. The last feature never varies.

    With an `image` shape the observation is a Dict, whose picture shows the first feature too.
    """

    def __init__(self, reward=1.0, scale=(1, 1, 1), shift=(0, 0, 0), box=False, image=None):
        self.reward, self.scale, self.shift = reward, np.array(scale), np.array(shift)
        self.action_space = Box(-1, 1, (1,)) if box else Discrete(2)
        self.observation_space, self.image = Box(-np.inf, np.inf, (3,), np.float64), image
        if image:
            picture = Box(-np.inf, np.inf, tuple(image))
            self.observation_space = Dict(picture=picture, vector=self.observation_space)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self._draw(), {}

    def step(self, action):
        self.steps += 1
        choice = float(action[0]) if np.ndim(action) else 2.0 * action - 1
        reward = self.reward * (1 - abs(choice - self.state[0]))
        return self._draw(), reward, self.steps == 5, False, {}

    def show(self, state):
        vector = np.array([*state, 1.0]) * self.scale + self.shift
        if not self.image:
            return vector
        pattern = np.cos(np.arange(np.prod(self.image))).reshape(self.image)
        picture = state[0] * pattern * self.scale[0] + self.shift[0]
        return {"picture": picture.astype(np.float32), "vector": vector}

    def _draw(self):
        self.state = self.np_random.uniform(-1, 1, 2)
        return self.show(self.state)


gym.register("Dial-v0", Dial)
