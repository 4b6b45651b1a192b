"""The example tasks are sound envs, and their rules are worth matching."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from lit_drl.cli.main import main
from lit_drl.examples import battery, queue, thermostat

TASKS = {"Battery-v0": battery, "Thermostat-v0": thermostat, "Queue-v0": queue}
pytestmark = [
    pytest.mark.parametrize("name", TASKS),
    pytest.mark.parametrize("continuous", [False, True]),
]


def mean_cost(env, policy, episodes=10):
    total = 0.0
    for seed in range(episodes):
        observation, _ = env.reset(seed=seed)
        is_over = False
        while not is_over:
            observation, reward, terminated, truncated, info = env.step(policy(observation))
            assert info["cost"] == -reward
            total += info["cost"]
            is_over = terminated or truncated
    return total / episodes


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized")
def test_gymnasium_accepts_the_env(name, continuous):
    check_env(gym.make(name, continuous=continuous).unwrapped)


def test_the_rule_beats_random_play_and_every_constant_action(name, continuous):
    env = gym.make(name, continuous=continuous)
    space = env.action_space
    rule = TASKS[name].continuous_rule if continuous else TASKS[name].rule

    def checked_rule(observation):
        assert observation in env.observation_space
        action = rule(observation)
        assert action in space
        return action

    space.seed(0)
    constants = np.linspace(space.low, space.high, 21) if continuous else range(space.n)
    others = [lambda _: space.sample(), *(lambda _, action=each: action for each in constants)]
    assert mean_cost(env, checked_rule) < 0.8 * min(mean_cost(env, other) for other in others)


def test_the_command_line_can_name_the_env(name, continuous, capsys):
    env = f"lit_drl.examples:{name}"
    main(["check", env, "--steps", "100", "--env_kwargs", f"{{continuous: {continuous}}}"])
    assert ("continuous [1]" if continuous else "discrete [") in capsys.readouterr().out
