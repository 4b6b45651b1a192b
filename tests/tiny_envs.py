"""Envs small enough that their true values are known."""

import os
import random

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.envs.classic_control import CartPoleEnv


class Table(gym.Env):
    """An MDP from a table in the form of Gymnasium's toy-text envs."""

    def __init__(self, table, starts=(0,)):
        self.P, self.starts = table, starts
        self.observation_space = spaces.Discrete(len(table))
        self.action_space = spaces.Discrete(len(table[0]))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.starts[self.np_random.integers(len(self.starts))]
        return self.state, {}

    def step(self, action):
        outcomes = self.P[self.state][action]
        index = np.searchsorted(np.cumsum([o[0] for o in outcomes]), self.np_random.random())
        _, self.state, reward, terminated = outcomes[index]
        return self.state, reward, terminated, False, {}


# With gamma 0.5, Q* is [[0.5, 0.2], [1, 0.5]]. (0, 0) returns 0 or 1, and (1, 0) 0 or 2.
STOCHASTIC = {
    0: {0: [(1.0, 1, 0.0, False)], 1: [(0.6, 0, 1.0, True), (0.4, 0, -1.0, True)]},
    1: {0: [(0.5, 0, 2.0, True), (0.5, 0, 0.0, True)], 1: [(1.0, 0, 0.5, True)]},
}


class TimeLimitOrEnd(gym.Env):
    """State 0 is cut off on its way to state 1. State 1 pays 1, and terminates in state 0.

    So V(1) = 1 and V(0) = gamma. Every other treatment of the two endings gives other values.
    """

    observation_space = spaces.Discrete(2)
    action_space = spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = int(self.np_random.integers(2))
        return self.state, {}

    def step(self, action):
        return 1 - self.state, float(self.state), self.state == 1, self.state == 0, {}


class Counter(gym.Env):
    """Shows [episode's tag, step] in one reused array, and pays the step's number."""

    observation_space = spaces.Box(0, np.inf, (2,), np.float32)
    action_space = spaces.Discrete(2)

    def __init__(self, longest=6):
        self.longest, self.array = longest, np.zeros(2, np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.length = self.np_random.integers(1, self.longest + 1)
        self.array[:] = self.np_random.integers(1, 10**6), 0
        return self.array, {}

    def step(self, action):
        self.array[1] += 1
        ends, is_odd = self.array[1] == self.length, self.array[0] % 2 == 1
        return self.array, float(self.array[1]), ends and is_odd, ends and not is_odd, {}


class AnySpaces(gym.Env):
    """Shows random observations, and refuses an action outside its space."""

    def __init__(self, observation_space, action_space):
        self.observation_space, self.action_space = observation_space, action_space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self.observation_space.sample(), {}

    def step(self, action):
        assert self.action_space.contains(action), f"{action!r} is not in {self.action_space}"
        self.steps += 1
        return self.observation_space.sample(), 1.0, self.steps == 4, False, {}


class Masked(gym.Env):
    """Forbids two of four actions at random. Its final mask allows nothing."""

    observation_space = spaces.Box(0, 1, (1,))
    action_space = spaces.Discrete(4, start=5)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self._show(done=False)

    def step(self, action):
        assert self.mask[action - 5], "a forbidden action"
        self.steps += 1
        observation, info = self._show(done=self.steps == 3)
        return observation, float(action - 5), self.steps == 3, False, info

    def _show(self, done):
        self.mask = self.np_random.permutation(np.int8([1, 1, 0, 0])) * (not done)
        return np.zeros(1, np.float32), {"action_mask": self.mask}


class Faulty(gym.Env):
    """Never ends. After `after` steps it goes wrong, if a `fault` is named."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,))
    action_space = spaces.Discrete(2)
    open_envs = 0

    def __init__(self, fault=None, after=0):
        self.fault, self.after, self.steps = fault, after, 0
        Faulty.open_envs += 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.steps += 1
        fault = self.fault if self.steps > self.after else None
        if fault == "raise":
            raise ZeroDivisionError("the env's own fault")
        if fault == "die":
            os._exit(1)
        wrong = {"observation": np.float32([np.nan]), "shape": np.zeros(3), "text": ["left"]}
        observation = wrong.get(fault, np.float32([0]))
        reward = {"reward": np.inf, "loss": 3e38}.get(fault, 1.0)
        return observation, reward, False, False, {}

    def close(self):
        Faulty.open_envs -= 1


class Unseeded(Faulty):
    """Its seed does not decide its observations, so no replay of actions can restore it."""

    def step(self, action):
        return np.random.default_rng().random(1, dtype=np.float32), 1.0, False, False, {}


class TenSteps(gym.Env):
    """Ten steps, each worth 1. A keyword replaces what a method gives: a value, or a function."""

    observation_space = spaces.Box(-1, 1, (3,), np.float32)
    action_space = spaces.Discrete(3)

    def __init__(self, space=None, **parts):
        self.observation_space = space or self.observation_space
        self.parts = {"observation": np.zeros(3, np.float32), "reward": 1.0, "info": {}} | parts

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.action = 0, None
        return self._give("observation"), self._give("info")

    def step(self, action):
        self.t, self.action = self.t + 1, action
        terminated = self.parts.get("flag", bool)(self.t >= 10)
        truncated = self.parts.get("flag", bool)(False)
        observation, reward = self._give("observation"), self._give("reward")
        return observation, reward, terminated, truncated, self._give("info")

    def _give(self, name):
        part = self.parts[name]
        return part(self) if callable(part) else part


class Robot(Counter):
    """Only one can be open at a time."""

    is_open, built = False, 0

    def __init__(self, longest=6):
        if Robot.is_open:
            raise OSError("the device is busy")
        super().__init__(longest)
        Robot.is_open, Robot.built = True, Robot.built + 1

    def close(self):
        Robot.is_open = False


class MaskedByMethod(Masked):
    """As sb3-contrib's MaskablePPO wants it."""

    def action_masks(self):
        assert self.mask.any(), "asked after the game's end"
        return self.mask.astype(bool)

    def _show(self, done):
        return super()._show(done)[0], {}


class LenientGame(TenSteps):
    """Has a mask, but pays for a forbidden action like any other."""

    def __init__(self):
        super().__init__(observation=np.full(3, 0.5, np.float32), reward=lambda env: env.action)

    def action_masks(self):
        return [True, True, False]


class MaskedInObservation(Masked):
    """As PettingZoo and RLlib have it."""

    observation_space = spaces.Dict(
        observation=Masked.observation_space, action_mask=spaces.MultiBinary(4)
    )

    def _show(self, done):
        observation, info = super()._show(done)
        return {"observation": observation, **info}, {}


class Lottery(gym.Env):
    """Shows what it drew from the global generators when it was made, and what it draws now."""

    observation_space = spaces.Box(-np.inf, np.inf, (3,))
    action_space = spaces.Discrete(2)

    def __init__(self):
        self.maze = np.random.rand()

    def reset(self, *, seed=None, options=None):
        self.steps = 0
        return self._draw(), {}

    def step(self, action):
        self.steps += 1
        return self._draw(), np.random.rand(), self.steps == 7, False, {}

    def _draw(self):
        return np.float32([self.maze, np.random.randn(), random.gauss()])


class Codes(gym.Env):
    """A grid of small codes, as in MiniGrid. One cell tells which action pays."""

    action_space = spaces.Discrete(2)

    def __init__(self, high=255, side=7):
        self.observation_space = spaces.Box(0, high, (side, side, 3), np.uint8)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.answer = int(self.np_random.random() < 0.3)
        self.grid = np.ones(self.observation_space.shape, np.uint8)
        self.grid[2, 4] += np.uint8([3, 6, 0]) * self.answer
        return self.grid, {}

    def step(self, action):
        return self.grid, float(action == self.answer), True, False, {}


class VectorCounter(gym.vector.VectorEnv):
    """Counters as one vector env that can only reset them all, as a simulator on a GPU might."""

    def __init__(self, num_envs=3, mode="NextStep", env=Counter):
        self._inner = gym.vector.SyncVectorEnv([env] * num_envs, autoreset_mode=mode)
        self.num_envs, self.metadata = num_envs, dict(self._inner.metadata)
        self.single_observation_space = self._inner.single_observation_space
        self.single_action_space = self._inner.single_action_space

    def reset(self, *, seed=None, options=None):
        is_manual = self._inner.autoreset_mode.value == "Disabled"
        return self._inner.reset(seed=seed, options=options if is_manual else None)

    def step(self, actions):
        return self._inner.step(actions)


if "Faulty-v0" not in gym.registry:
    gym.register("Faulty-v0", Faulty)


class SlidingCartPole(CartPoleEnv):
    """CartPole with a force of any size."""

    def __init__(self, render_mode=None):
        super().__init__(render_mode=render_mode)
        self.action_space = spaces.Box(-10, 10, (1,))

    def step(self, action):
        self.force_mag, self.action_space, box = float(action[0]), _PUSHES, self.action_space
        try:
            return super().step(1)
        finally:
            self.action_space = box


_PUSHES = spaces.Discrete(2)
if "SlidingCartPole-v0" not in gym.registry:
    gym.register("SlidingCartPole-v0", SlidingCartPole, max_episode_steps=500)


class BitFlip(gym.Env):
    """Flip bits until they match the goal. Chance finds it almost never."""

    def __init__(self, bits=10):
        part, self.bits = spaces.MultiBinary(bits), bits
        self.observation_space = spaces.Dict(achieved_goal=part, desired_goal=part)
        self.action_space = spaces.Discrete(bits)

    def compute_reward(self, achieved_goal, desired_goal, info):
        return -(np.abs(achieved_goal - desired_goal).sum(-1) > 0).astype(float)

    def compute_terminated(self, achieved_goal, desired_goal, info):
        return bool((achieved_goal == desired_goal).all())  # wrong for a batch, as many are

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        (self.state, self.goal), self.steps = self.np_random.integers(2, size=(2, self.bits)), 0
        return {"achieved_goal": self.state, "desired_goal": self.goal}, {}

    def step(self, action):
        self.state[action] ^= 1
        self.steps += 1
        goals = self.state, self.goal, {}
        is_there = self.compute_terminated(*goals)
        observation = {"achieved_goal": self.state, "desired_goal": self.goal}
        is_late = self.steps == self.bits
        return observation, self.compute_reward(*goals), is_there, is_late, {"is_success": is_there}


class Reach(gym.Env):
    """Steer a point in six dimensions to within 0.35 of a goal, in ten steps."""

    point = spaces.Box(-1, 1, (6,))
    observation_space = spaces.Dict(achieved_goal=point, desired_goal=point)
    action_space = spaces.Box(-0.4, 0.4, (6,))

    def compute_reward(self, achieved_goal, desired_goal, info):
        return -1.0 * (np.linalg.norm(achieved_goal - desired_goal, axis=-1) > 0.35)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        (self.state, self.goal), self.steps = self.np_random.uniform(-1, 1, (2, 6)), 0
        return {"achieved_goal": self.state, "desired_goal": self.goal}, {}

    def step(self, action):
        self.state, self.steps = (self.state + action).clip(-1, 1), self.steps + 1
        reward = self.compute_reward(self.state, self.goal, {})
        observation = {"achieved_goal": self.state, "desired_goal": self.goal}
        return observation, reward, False, self.steps == 10, {"is_success": reward == 0}


class Cue(gym.Env):
    """Shows one of two cues, then blanks. The step `delay` later pays for naming that cue."""

    observation_space = spaces.Discrete(4)
    action_space = spaces.Discrete(2)

    def __init__(self, delay):
        self.delay = delay

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cue, self.steps = int(self.np_random.integers(2)), 0
        return self.cue, {}

    def step(self, action):
        self.steps += 1
        ends = self.steps > self.delay
        return 2 + (self.steps == self.delay), float(ends and action == self.cue), ends, False, {}
