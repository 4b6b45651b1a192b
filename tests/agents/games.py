"""Tiny PettingZoo envs whose true values are known."""

from collections import defaultdict
from typing import ClassVar

import numpy as np
from gymnasium.spaces import Box, Dict, Discrete
from pettingzoo import AECEnv, ParallelEnv

TICTACTOE, SPREAD = "classic/tictactoe-v3", "mpe/simple_spread-v4"


def one_hot(index, size=6):
    return np.eye(size, dtype=np.float32)[index]


class Tiny:
    metadata: ClassVar = {"name": "tiny"}
    seen, choices = Box(0, 1, (6,)), Discrete(2)

    def observation_space(self, agent):
        return self.seen

    def action_space(self, agent):
        return self.choices


class Leavers(Tiny, ParallelEnv):
    """No action matters. With γ = 0.5, the states have the values in VALUES.

    "early" earns 1 twice, and is terminated. "steady" earns 1 for ever, but time runs out after 5
    steps. "late" joins after 3 steps, and loses 2 in its only step.
    """

    VALUES: ClassVar = {0: 1.5, 1: 1.0, 2: 2.0, 3: -2.0}
    possible_agents: ClassVar = ["early", "steady", "late"]
    pay = 1.0

    def __init__(self, continuous=False):
        self.choices = Box(-1, 1, (1,)) if continuous else Discrete(2)

    def reset(self, seed=None, options=None):
        self.time, self.agents = 0, ["early", "steady"]
        return self._observe(self.agents), {agent: {} for agent in self.agents}

    def step(self, actions):
        assert sorted(actions) == sorted(self.agents)
        self.time += 1
        listed = self.agents + ["late"] * (self.time == 3)
        rewards = {agent: -2.0 if agent == "late" else self.pay for agent in self.agents}
        ended = {agent: (agent, self.time) in (("early", 2), ("late", 4)) for agent in listed}
        cut_off = dict.fromkeys(listed, self.time == 5)
        self.agents = [agent for agent in listed if not (ended[agent] or cut_off[agent])]
        infos = {agent: {"cost": 1.0} for agent in listed}
        return self._observe(listed), rewards, ended, cut_off, infos

    def _observe(self, agents):
        states = {"early": min(self.time, 1), "steady": 2, "late": 3}
        return {agent: one_hot(states[agent]) for agent in agents}


class Turns(Tiny, AECEnv):
    """The bookkeeping of the AEC API. `move` gives the rewards, and who is next."""

    def start(self, agents):
        self.time, self.agents, self.agent_selection = 0, list(agents), agents[0]
        self.rewards, self._cumulative_rewards = (dict.fromkeys(agents, 0.0) for _ in range(2))
        self.terminations, self.truncations = (dict.fromkeys(agents, False) for _ in range(2))
        self.infos = {agent: {} for agent in agents}

    def step(self, action):
        agent = self.agent_selection
        if self.terminations[agent] or self.truncations[agent]:
            return self._was_dead_step(action)
        self._cumulative_rewards[agent] = 0.0
        self.time += 1
        rewards, self.agent_selection = self.move(agent, action)
        self.rewards = dict.fromkeys(self.agents, 0.0) | rewards
        self._accumulate_rewards()
        self._deads_step_first()
        return None


class Duel(Turns):
    """First, second, first. The reply gives "first" 0.5, and its own last move wins the game."""

    VALUES: ClassVar = {0: 1.0, 1: -1.0, 2: 1.0}  # with γ = 0.5
    possible_agents: ClassVar = ["first", "second"]

    def __init__(self, continuous=False):
        self.choices = Box(-1, 1, (1,)) if continuous else Discrete(2)

    def reset(self, seed=None, options=None):
        self.start(self.possible_agents)

    def observe(self, agent):
        return one_hot(self.time)

    def move(self, agent, action):
        if self.time == 3:
            self.terminations = dict.fromkeys(self.agents, True)
        rewards = [{}, {"first": 0.5}, {"first": 1.0, "second": -1.0}][self.time - 1]
        return rewards, self.possible_agents[self.time % 2]


class NumberedDuel(Duel):
    seen = Discrete(4)

    def observe(self, agent):
        return self.time


class Nim(Turns):
    """Take 1 or 2 of the stones. Whoever takes the last one wins, so leave a multiple of 3."""

    possible_agents: ClassVar = ["first", "second"]
    seen = Dict({"stones": Discrete(8), "action_mask": Box(0, 1, (2,), np.int8)})

    def __init__(self, stones=7):
        self.first_stones = stones

    def reset(self, seed=None, options=None):
        self.start(self.possible_agents)
        self.stones = self.first_stones

    def observe(self, agent):
        return self.position(self.stones)

    @staticmethod
    def position(stones):
        return {"stones": stones, "action_mask": (np.array([1, 2]) <= stones).astype(np.int8)}

    def move(self, agent, action):
        assert action + 1 <= self.stones
        self.stones -= action + 1
        other = self.possible_agents[self.time % 2]
        if self.stones:
            return {}, other
        self.terminations = dict.fromkeys(self.agents, True)
        return {agent: 1.0, other: -1.0}, other


def perfect_nim(observation):
    return int(observation["stones"] % 3 == 2)


def take_one(observation):
    return 0


class Secret(Tiny, ParallelEnv):
    """Both are paid a coin of ±1 that only "seer" observes. "blind" is paid 1 more for action 1."""

    possible_agents: ClassVar = ["blind", "seer"]
    seen = Box(-1, 1, (1,))

    def __init__(self, has_state=True):
        self.has_state = has_state

    def reset(self, seed=None, options=None):
        self.agents = list(self.possible_agents)
        self.coin = float(np.random.default_rng(seed).choice([-1, 1]))
        return self._observe(), {}

    def step(self, actions):
        ended, self.agents = dict.fromkeys(self.agents, True), []
        rewards = {"blind": self.coin + actions["blind"], "seer": self.coin}
        return self._observe(), rewards, ended, dict.fromkeys(ended, False), {}

    def state(self):
        return np.float32([self.coin]) if self.has_state else super().state()

    def _observe(self):
        return {"blind": np.float32([0]), "seer": np.float32([self.coin])}


class Ledger:
    """Numbers every turn of every world, and notes what truly followed each action."""

    def __init__(self):
        self.turns, self.latest = 0, {}
        self.actions, self.outcomes, self.rewards = {}, {}, defaultdict(float)

    def turn(self, life, terminated=False, truncated=False):
        self.turns += 1
        if (before := self.latest.get(life)) in self.actions:
            self.outcomes[before] = self.turns, self.rewards[before], terminated, truncated
        self.latest[life] = self.turns
        return np.float32([self.turns])

    def act(self, life, action):
        self.actions[self.latest[life]] = action

    def pay(self, life, reward):
        self.rewards[self.latest.get(life)] += reward


class Crowd:
    """Agents leave and join at random, up to a time limit. An observation is its turn's number."""

    seen = Box(0, np.inf, (1,))

    def __init__(self, ledger, size, churn):
        self.ledger, self.size, self.churn = ledger, size, churn

    def begin(self, seed):
        self.rng, self.world, self.joined = np.random.default_rng(seed), object(), self.size
        return [("agent", index) for index in range(self.size)]  # an id need not be a string

    def events(self, actions):
        """The rewards, who is terminated, and who joins."""
        for agent, action in actions.items():
            self.ledger.act((self.world, agent), action)
        rewards = {agent: float(self.rng.integers(-3, 4)) for agent in self.agents}
        for agent, reward in rewards.items():
            self.ledger.pay((self.world, agent), reward)
        ended = {agent: bool(self.rng.random() < self.churn) for agent in self.agents}
        joins = self.time < 9 and self.rng.random() < 2 * self.churn
        self.joined += joins
        return rewards, ended, [("agent", self.joined)] * joins


class ParallelCrowd(Crowd, Tiny, ParallelEnv):
    def reset(self, seed=None, options=None):
        self.time, self.agents = 0, self.begin(seed)
        return {agent: self.ledger.turn((self.world, agent)) for agent in self.agents}, {}

    def step(self, actions):
        self.time += 1
        rewards, ended, new = self.events(actions)
        ended |= dict.fromkeys(new, False)
        cut_off = dict.fromkeys(ended, self.time == 9)
        seen = {x: self.ledger.turn((self.world, x), ended[x], cut_off[x]) for x in ended}
        self.agents = [agent for agent in ended if not (ended[agent] or cut_off[agent])]
        return seen, rewards, ended, cut_off, {}


class TurnCrowd(Crowd, Turns):
    def reset(self, seed=None, options=None):
        self.start(self.begin(seed))

    def observe(self, agent):
        flags = self.terminations[agent], self.truncations[agent]
        return self.ledger.turn((self.world, agent), *flags)

    def move(self, agent, action):
        rewards, self.terminations, new = self.events({agent: action})
        for each in new:
            self.agents.append(each)
            self.terminations[each], self.infos[each] = False, {}
            self._cumulative_rewards[each] = 0.0
        self.truncations = dict.fromkeys(self.agents, self.time == 9)
        living = [each for each in self.agents if not self.terminations[each]] or self.agents
        return rewards, living[self.rng.integers(len(living))]
