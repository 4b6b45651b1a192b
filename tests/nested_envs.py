"""Envs with nested actions and with sets, in units and bounds that no benchmark has."""

from typing import ClassVar

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete, Sequence, Tuple
from gymnasium.vector.utils import create_empty_array
from pettingzoo import ParallelEnv

MAX_SET_SIZE = 6


class Market(gym.Env):
    """Pays 100 for the stall that the observation shows, less a price for a wrong amount.

    The best amount is 300 + 150 x. With `masks`, a random stall is closed, and going there raises.
    An episode is three steps. The Box comes first in the space, and last in a policy's action.
    """

    def __init__(self, masks=None, render_mode=None):
        self.masks, self.render_mode = masks, render_mode
        self.action_space = Dict([("amount", Box(100, 500, (1,))), ("stall", Discrete(3, start=5))])
        parts = [("x", Box(-1e3, 1e3, (1,))), ("best", Discrete(3))]
        if masks == "observation":
            parts.append(("action_mask", Dict(stall=Box(0, 1, (3,), np.int8))))
        if masks == "method":
            self.action_masks = self.mask
        self.observation_space = Dict(parts)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self._draw()

    def step(self, action):
        assert action in self.action_space, action
        assert not self.masks or action["stall"] - 5 != self.closed, "the stall is closed"
        self.steps += 1
        error = abs(action["amount"][0] - 300 - 150 * self.x)
        reward = 100.0 * (action["stall"] - 5 == self.best) - error / 2
        observation, info = self._draw()
        return observation, float(reward), self.steps == 3, False, info

    def mask(self):
        allowed = (np.arange(3) != self.closed).astype(np.int8)
        return allowed if self.masks == "flat" else {"amount": None, "stall": allowed}

    def render(self):
        return np.zeros((16, 16, 3), np.uint8)

    @staticmethod
    def show(x, best):
        return {"x": np.float32([1e3 * x]), "best": best}

    @staticmethod
    def rule(observation):
        return {"stall": 5 + observation["best"], "amount": 300 + 0.15 * observation["x"]}

    def _draw(self):
        self.x = self.np_random.uniform(-1, 1)
        self.best, self.closed = self.np_random.permutation(3)[:2]
        observation = self.show(self.x, self.best)
        if self.masks == "observation":
            observation["action_mask"] = {"stall": self.mask()["stall"]}
        return observation, {"action_mask": self.mask()} if self.masks in ("info", "flat") else {}


class Valves(gym.Env):
    """One step, with three Boxes. Each entry costs its squared error, in halves of its range."""

    observation_space = Box(-1, 1, (1,))
    action_space = Tuple(
        [Box(0, 1e-3, ()), Dict(heat=Box(np.float32([-40, 900]), np.float32([10, 1000])))]
    )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.float32(self.np_random.uniform(-1, 1, 1))
        return self.x, {}

    def step(self, action):
        assert action in self.action_space, action
        return self.x, self.reward(self.x, action), True, False, {}

    @staticmethod
    def reward(x, action):
        scaled = [action[0] / 5e-4 - 1, *np.subtract(action[1]["heat"], [-15, 950]) / [25, 50]]
        return float(50 - 20 * np.square(scaled - x[0] * np.array([0.5, -0.5, 0.25])).sum())


class Parcels(gym.Env):
    """One step, with 0 to 5 parcels. Shipping earns the tonnes of those that are due, less 1.

    Declining earns 0.2 for each parcel. A weight is in grams, and never near the padding's 0.
    """

    action_space = Discrete(2)

    def __init__(self, stack=False, most=5, box=False, render_mode=None):
        self.stack, self.most, self.render_mode = stack, most, render_mode
        parcel = Dict([("grams", Box(5e5, 1.5e6, (1,))), ("due", Discrete(2, start=1))])
        self.observation_space = Dict(
            [("parcels", Sequence(parcel, stack=stack)), ("hour", Box(0, 24, (1,)))]
        )
        if box:
            self.action_space = Box(0, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        count = self.np_random.integers(self.most + 1)
        self.tonnes = self.np_random.uniform(0.5, 1.5, count)
        self.due = self.np_random.integers(1, 3, count)
        return self.show(self.tonnes, self.due), {}

    def step(self, action):
        decline, ship = self.values(self.tonnes, self.due)
        reward = decline + (ship - decline) * float(np.ravel(action)[0])
        return self.show(self.tonnes[1:], self.due[1:]), reward, True, False, {}

    def render(self):
        return np.zeros((16, 16, 3), np.uint8)

    def show(self, tonnes, due):
        grams, due = np.float32(tonnes).reshape(-1, 1) * 1e6, np.array(due, np.int64)
        parcels = tuple({"grams": x, "due": y} for x, y in zip(grams, due, strict=True))
        stacked = {"grams": grams, "due": due}
        return {"parcels": stacked if self.stack else parcels, "hour": np.float32([12])}

    @staticmethod
    def values(tonnes, due):
        return 0.2 * len(tonnes), float(np.dot(tonnes, np.equal(due, 2))) - 1


class Courier(Parcels):
    """Parcels' observations with Market's actions. The stored formats were written in it."""

    action_space = Market().action_space

    def step(self, action):
        return super().step((action["stall"] == 5) * action["amount"] / 500)


class Sampled(gym.Env):
    """Any spaces, with episodes of five steps. It checks each action, whose numbers it pays."""

    def __init__(self, observation_space, action_space):
        self.observation_space, self.action_space = observation_space, action_space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self._draw(), {}

    def step(self, action):
        assert action in self.action_space, action
        self.steps += 1
        reward = gym.spaces.flatten(self.action_space, action) @ self.np_random.normal(
            size=gym.spaces.flatdim(self.action_space)
        )
        return self._draw(), float(reward), False, self.steps == 5, {}

    def _draw(self):
        self.observation_space.seed(int(self.np_random.integers(2**31)))
        return sample(self.observation_space, self.np_random)


def sample(space, rng):
    """Gymnasium's own sets are never empty, and have no longest."""
    if isinstance(space, Sequence):
        return sample_set(space, int(rng.integers(MAX_SET_SIZE + 1)))
    if isinstance(space, Dict):
        return {key: sample(inner, rng) for key, inner in space.items()}
    return tuple(sample(x, rng) for x in space) if isinstance(space, Tuple) else space.sample()


def sample_set(space, size):
    if space.stack and not size:
        return create_empty_array(space.feature_space, 0)
    return space.sample(mask=(size, None))


DEEP_ACTIONS = Tuple(
    [
        Box(-3, 5, (2, 2)),
        Dict([("z", MultiDiscrete([2, 3], start=[-1, 4])), ("n", Box(0, 9, (1,), np.int32))]),
        Dict({0: Discrete(4), 1: gym.spaces.MultiBinary(2)}),
    ]
)


class Bazaar(ParallelEnv):
    """Two agents, each in a Market with masks, who also see a set."""

    metadata: ClassVar = {"name": "Bazaar"}
    possible_agents: ClassVar = ["ann", "bob"]

    def __init__(self):
        self.markets = {agent: Market("info") for agent in self.possible_agents}
        market = self.markets["ann"]
        self._seen = Dict([*market.observation_space.items(), ("crowd", Sequence(Discrete(3)))])

    def observation_space(self, agent):
        return self._seen

    def action_space(self, agent):
        return self.markets["ann"].action_space

    def reset(self, seed=None, options=None):
        self.agents = list(self.possible_agents)
        first = {x: self.markets[x].reset(seed=seed + at) for at, x in enumerate(self.agents)}
        return self._by_agent(first)

    def step(self, actions):
        answers = self._by_agent({x: self.markets[x].step(actions[x]) for x in self.agents})
        self.agents = [agent for agent in self.agents if not answers[2][agent]]
        return answers

    def _by_agent(self, answers):
        seen, *rest = (
            dict(zip(answers, x, strict=True)) for x in zip(*answers.values(), strict=True)
        )
        return {agent: x | {"crowd": (1,) * x["best"]} for agent, x in seen.items()}, *rest


gym.register("Market-v0", Market)
gym.register("Courier-v0", Courier)
gym.register("Parcels-v0", Parcels)
