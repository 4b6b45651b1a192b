"""Relabelled transitions against a plain record of the episodes."""

from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st

import lit_drl
from lit_drl.errors import ConfigError, TrainingError
from tests.helpers import CONTINUOUS, VALUE_BASED, SaveAt, assert_same_weights, fit, small
from tests.tiny_envs import BitFlip, Reach

GAMMA = 0.9


class Wander(gym.Env):
    """Walks on a line, and may crash. Each episode has a tag, and `seen` records all of them."""

    place = spaces.Discrete(41, start=-20)
    observation_space = spaces.Dict(
        observation=spaces.Box(0, np.inf, (2,)), achieved_goal=place, desired_goal=place
    )
    action_space = spaces.Discrete(2)

    def __init__(self, seen, says_endings):
        self.seen = seen
        if says_endings:
            self.compute_terminated = lambda achieved, desired, info: achieved == desired

    def compute_reward(self, achieved, desired, info):
        return -0.5 * abs(achieved - desired) - 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.tag, self.goal = self.np_random.integers([10**7, -3], [16 * 10**6, 4]).tolist()
        self.seen[self.tag] = self.episode = {"places": [0], "goal": self.goal, "end": None}
        return self._observe(), {}

    def step(self, action):
        places = self.episode["places"]
        places.append(places[-1] + int(self.np_random.choice([-1, 1])))
        if places[-1] == self.goal:
            self.episode["end"] = "goal"
        elif self.np_random.random() < 0.1:
            self.episode["end"] = "crash"
        reward = self.compute_reward(places[-1], self.goal, {})
        return self._observe(), reward, self.episode["end"] is not None, len(places) > 12, {}

    def _observe(self):
        places = self.episode["places"]
        observation = np.float32([self.tag, len(places) - 1])
        return {"observation": observation, "achieved_goal": places[-1], "desired_goal": self.goal}


def filled(says_endings=True, **arguments):
    seen, idle = {}, {"learning_starts": 0, "updates_per_rollout": 1, "batch_size": 1}
    env = lambda: Wander(seen, says_endings)  # noqa: E731
    return fit(small("DQN", env, hindsight=True, gamma=GAMMA, **idle | arguments)), seen


def read(model, observations):
    """For each: its episode's tag, its step, its place and its goal."""
    layout = model.spaces.observation
    parts = dict(zip((p.name for p in layout.parts), layout.split(observations), strict=True))
    goals = (parts[name][:, None] - 20 for name in ("achieved_goal", "desired_goal"))
    return torch.cat([parts["observation"].long(), *goals], 1).tolist()


def expected(episode, step, goal, n_step, says_endings):
    places, reward, discount = episode["places"], 0.0, 1.0
    for after in range(step + 1, min(step + n_step + 1, len(places))):
        reward += discount * (-0.5 * abs(places[after] - goal) - 1)
        ending = episode["end"] if after == len(places) - 1 else None
        ends = (places[after] == goal or ending == "crash") if says_endings else ending
        discount *= 0 if ends else GAMMA
        if ends:
            break
    return reward, discount, after


@given(st.integers(1, 3), st.integers(1, 4), st.integers(14, 45), st.booleans(), st.integers(0, 99))
def test_every_transition_is_right_for_its_goal_also_at_the_seam(
    num_envs, n_step, buffer_size, says_endings, seed
):
    sizes = {"num_envs": num_envs, "n_step": n_step, "buffer_size": buffer_size}
    model, seen = filled(says_endings, rollout_length=4, total_timesteps=100, seed=seed, **sizes)
    batch, relabelled = model.loader.buffer.sample(300), 0
    pairs = zip(
        *(read(model, batch[key]) for key in ("observation", "next_observation")), strict=True
    )
    for row, ((tag, step, place, goal), after) in enumerate(pairs):
        episode = seen[tag]
        assert place == episode["places"][step]
        assert goal == episode["goal"] or goal in episode["places"][step + 1 :]
        reward, discount, last = expected(episode, step, goal, n_step, says_endings)
        assert after == [tag, last, episode["places"][last], goal]
        assert (batch["reward"][row], batch["discount"][row]) == pytest.approx((reward, discount))
        relabelled += goal != episode["goal"]
    assert relabelled > 20


def test_four_goals_in_five_come_evenly_from_the_rest_of_the_episode():
    model, seen = filled(total_timesteps=200, buffer_size=60)
    storage = model.loader.storage
    for index in storage.indices(storage.ready_rows().start, storage.rows_written):
        rows = read(model, storage.get(np.full(2000, index))["observation"])
        tag, step, *_ = rows[0]
        ahead, shares = seen[tag]["places"][step + 1 :], Counter({seen[tag]["goal"]: 0.2})
        for place in ahead:
            shares[place] += 0.8 / len(ahead)
        found = {goal: count / 2000 for goal, count in Counter(row[3] for row in rows).items()}
        assert found == pytest.approx(shares, abs=0.05)


@pytest.mark.parametrize("name", VALUE_BASED + CONTINUOUS)
def test_every_module_with_a_replay_takes_it_and_resumes(name):
    env = Reach if name in CONTINUOUS else BitFlip
    model = fit(small(name, env, hindsight=True), callbacks=[SaveAt(160)])
    assert_same_weights(model, fit(small(name, env, hindsight=True), "middle.ckpt"))
    with pytest.raises(AssertionError):
        assert_same_weights(model, fit(small(name, env)))


LEARNING = {"hidden_sizes": [64, 64], "batch_size": 128, "buffer_size": 10_000, "gamma": 0.9}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "env", "arguments"),
    [
        ("DQN", BitFlip, {"lr": 3e-3, "target_update_interval": 50, "total_timesteps": 12_000}),
        (
            "SAC",
            Reach,
            {"lr": 3e-3, "target_tau": 0.05, "total_timesteps": 8000, "updates_per_rollout": 4},
        ),
    ],
)
def test_a_goal_that_chance_seldom_finds_is_learnt_with_hindsight_alone(name, env, arguments):
    def success_rate(flag):
        model = fit(small(name, env, hindsight=flag, **LEARNING | arguments))
        return lit_drl.evaluate(model, 100).success_rate

    assert success_rate(True) > 0.8
    assert success_rate(False) < 0.3


def test_an_env_that_cannot_judge_goals_is_named():
    class Mute(gym.Env):
        observation_space, action_space = Reach.observation_space, Reach.action_space

        def reset(self, *, seed=None, options=None):
            return self.observation_space.sample(), {}

    class NeedsInfo(Reach):
        def compute_reward(self, achieved_goal, desired_goal, info):
            return info["cost"] if achieved_goal is not self.state else 0.0

    model = small("SAC", Mute, hindsight=True)
    with pytest.raises(ConfigError, match="needs Mute to have a method compute_reward"):
        fit(model)
    assert model.timesteps == 0
    with pytest.raises(TrainingError, match=r"compute_reward\(\) raised KeyError.*an empty info"):
        fit(small("SAC", NeedsInfo, hindsight=True))
