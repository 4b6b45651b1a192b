"""`evaluate` for a plain function and for "random"."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete, MultiBinary, MultiDiscrete

import lit_drl
from lit_drl.errors import ConfigError
from lit_drl.examples import battery


class Echo(gym.Env):
    """Reports the number that it drew at reset. The episode's length depends on the actions."""

    observation_space = gym.spaces.Dict(level=Box(0, 2e9, (1,), np.float64))

    def __init__(self, action_space=None, masked=False):
        self.action_space, self.actions = action_space or Discrete(3), []
        self.mask = {"action_mask": np.array([1, 0, 1])} if masked else {}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level, self.left = 1e9 + self.np_random.random(), self.np_random.integers(1, 9)
        return {"level": np.array([self.level])}, self.mask

    def step(self, action):
        self.actions.append(action)
        self.left -= 1 + abs(float(np.sum(action)))
        info = {"level": self.level} | self.mask
        return {"level": np.array([self.level])}, 1.0, self.left <= 0, False, info


def vector_of(mode):
    return lambda: gym.vector.SyncVectorEnv([Echo] * 3, autoreset_mode=mode)


@pytest.mark.parametrize("max_steps", [None, 2])
@pytest.mark.parametrize("env", [Echo, *map(vector_of, gym.vector.AutoresetMode)])
def test_the_same_seed_gives_every_policy_the_same_episodes(env, max_steps):
    def levels(policy, seed=3):
        options = {"env": env, "info_keys": ["level"], "max_steps": max_steps}
        return lit_drl.evaluate(policy, 23, seed, **options).info["level"]

    expected = levels(lit_drl.A2C(Echo, seed=0))
    assert len(set(expected)) == 23
    assert levels(lambda _: 0) == levels(lambda _: 2) == levels("random") == expected
    assert not set(levels("random", seed=4)) & set(expected)


def test_a_function_gets_each_observation_as_the_env_gave_it():
    seen = []
    result = lit_drl.evaluate(lambda x: seen.append(x) or 0, 3, env=Echo, info_keys=["level"])
    assert {each["level"].dtype for each in seen} == {np.dtype(np.float64)}
    expected = np.repeat(result.info["level"], result.lengths)
    assert [each["level"][0] for each in seen] == expected.tolist()


@pytest.mark.parametrize(
    "env", ["CartPole-v1", "Pendulum-v1", pytest.param("ALE/Pong-v5", marks=pytest.mark.slow)]
)
def test_a_modules_act_scores_as_the_module_does(env):
    model = lit_drl.A2C(env, seed=0)
    own = lit_drl.evaluate(model=model, episodes=2, max_steps=70)
    plain = lit_drl.evaluate(policy=model.act, episodes=2, max_steps=70, env=env)
    assert (plain.returns, plain.lengths) == (pytest.approx(own.returns), own.lengths)


def test_a_rule_scores_as_in_a_loop_of_its_owners():
    class Seeded(battery.Battery):
        def reset(self, *, seed=None, options=None):
            return super().reset(seed=5)

    env, total = Seeded(continuous=True), 0.0
    observation, _ = env.reset()
    for _ in range(96):
        observation, reward, *_ = env.step(battery.continuous_rule(observation))
        total += reward
    assert lit_drl.evaluate(battery.continuous_rule, 1, env=env).returns == [total]


@pytest.mark.parametrize(
    ("space", "action", "expected"),
    [
        (Discrete(3, start=-1), -1, -1),
        (Discrete(2), True, 1),
        (MultiDiscrete([[2, 3]], start=[[0, 5]]), [[1, 7]], [[1, 7]]),
        (MultiBinary(2), torch.tensor([0, 1]), [0, 1]),
        (Box(0, 80, (2,)), [0.125, 99], [0.125, 80]),
        (Box(-np.inf, np.inf, (1,)), 1e6, [1e6]),
    ],
)
def test_the_env_gets_the_functions_action(space, action, expected):
    lit_drl.evaluate(lambda _: action, 1, env=(env := Echo(space)))
    assert np.asarray(env.actions[0]).tolist() == expected


def test_random_play_obeys_the_mask_and_its_seed():
    first, second = Echo(masked=True), Echo(masked=True)
    for env in (first, second):
        lit_drl.evaluate("random", 20, env=env)
    assert set(first.actions) == {0, 2}
    assert first.actions == second.actions


@pytest.mark.parametrize(
    ("policy", "env", "message"),
    [
        ("random", None, "needs an env"),
        ("best.ckpt", Echo, r"lit_drl\.load"),
        (lit_drl.PPO, Echo, "must be a module, a function"),
        (lambda _: 3, Echo, "returned 3, but the env takes a whole number from 0 to 2"),
        (lambda _: 0.5, Echo, "returned 0.5"),
        (lambda _: None, Echo, "returned None"),
        (lambda _: (1, None), Echo, r"returned \(1, None\)"),
        (lambda _: [0, np.nan], partial(Echo, Box(0, 1, (2,))), r"finite numbers of shape \(2,\)"),
    ],
)
def test_what_cannot_be_played_is_named(policy, env, message):
    with pytest.raises(ConfigError, match=message):
        lit_drl.evaluate(policy, env=env)
