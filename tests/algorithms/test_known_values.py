"""Agents on envs whose true values are known."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch

import lit_drl
from lit_drl import from_recipe
from tests.helpers import POLICY_GRADIENT, VALUE_BASED, fit, small
from tests.tiny_envs import STOCHASTIC, Table, TimeLimitOrEnd

DECAY = {"start": 0.02, "end": 0}
OFF_POLICY = {
    "gamma": 0.5,
    "epsilon": 1.0,
    "n_step": 1,  # longer returns follow the random policy for a while
    "num_envs": 16,
    "rollout_length": 8,
    "total_timesteps": 12_800,
    "timesteps_per_epoch": 12_800,
    "buffer_size": 12_800,
    "updates_per_rollout": 4,
    "batch_size": 256,
    "lr": DECAY,
}
UNBIASED = {  # the Huber losses find something between the mean and the median
    "DQN": {"loss": "squared"},
    "TwinDQN": {"loss": "squared"},
    "C51": {"v_min": -1, "v_max": 2, "num_atoms": 13},
    "QRDQN": {"loss": "pinball", "num_quantiles": 10},
    "Rainbow": {"v_min": -1, "v_max": 2, "num_atoms": 13, "priority_beta": 1.0},
}


def q_table(model):
    return torch.stack([model.q_values(state) for state in range(2)]).double()


@pytest.mark.parametrize("name", VALUE_BASED)
@pytest.mark.wide(one_in=3)
def test_agents_reach_q_star_and_the_true_return_distribution(name):
    model = fit(small(name, partial(Table, STOCHASTIC, (0, 1)), **OFF_POLICY | UNBIASED[name]))
    torch.testing.assert_close(
        q_table(model), lit_drl.q_value_iteration(STOCHASTIC, 0.5), atol=0.08, rtol=0
    )
    if "DQN" not in name.removeprefix("QRDQN"):
        truth = {
            (0, 0): {0: 0.5, 1: 0.5},
            (0, 1): {-1: 0.4, 1: 0.6},
            (1, 0): {0: 0.5, 2: 0.5},
            (1, 1): {0.5: 1},
        }
        for (state, action), outcomes in truth.items():
            values, probabilities = (x[action] for x in model.return_distribution(state))
            for value, probability in outcomes.items():
                assert probabilities[(values - value).abs() < 0.12].sum() == pytest.approx(
                    probability, abs=0.05
                )


def test_q_learning_reaches_q_star():
    lr = {"schedule": "exponential", "start": 0.1, "end": 0.001, "timesteps": 2000}
    model = small(
        "QLearning",
        partial(Table, STOCHASTIC, (0, 1)),
        gamma=0.5,
        epsilon=1.0,
        num_envs=16,
        total_timesteps=30_000,
        timesteps_per_epoch=30_000,
        lr=lr,
    )
    torch.testing.assert_close(
        q_table(fit(model)), lit_drl.q_value_iteration(STOCHASTIC, 0.5), atol=0.08, rtol=0
    )


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.wide(one_in=2)
def test_q_learning_finds_the_optimal_path_along_the_cliff(seed):
    model = fit(from_recipe("cliffwalking/qlearning", seed=seed))
    assert lit_drl.evaluate(model, 1).returns == [-13]
    optimal = lit_drl.q_value_iteration(gym.make("CliffWalking-v1").unwrapped.P, model.gamma)
    assert model.q_values(36).max().item() == pytest.approx(optimal[36].max().item(), abs=0.01)


def test_q_learning_gives_each_tuple_a_row_of_its_own():
    model = small("QLearning", "Blackjack-v1")
    model.table.detach().copy_(torch.arange(32 * 11 * 2)[:, None])
    assert len({float(model.q_values(state)[0]) for state in np.ndindex(32, 11, 2)}) == 32 * 11 * 2


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("QLearning", {"lr": 0.5}),
        ("DQN", {"lr": DECAY}),
        ("DQN", {"lr": DECAY, "n_step": 3}),
        ("PPO", {"lr": DECAY, "update_epochs": 4}),
        (
            "PPO",
            {"lr": DECAY, "update_epochs": 4, "shared_network": True, "normalize_rewards": True},
        ),
        ("A2C", {"lr": DECAY, "rollout_length": 4, "advantage": "n_step"}),
        ("TRPO", {"lr": DECAY, "critic_epochs": 4}),
        ("REINFORCE", {"lr": DECAY, "baseline": "value", "episodes_per_env": 4}),
    ],
)
@pytest.mark.wide(one_in=3)
def test_time_limits_bootstrap_from_the_final_observation_and_terminations_do_not(name, arguments):
    model = fit(small(name, TimeLimitOrEnd, gamma=0.5, total_timesteps=1200, **arguments))
    values = [
        float(model.value(s) if name in POLICY_GRADIENT else model.q_values(s).max())
        for s in (0, 1)
    ]
    assert values == pytest.approx([0.5, 1], abs=0.03)


@pytest.mark.parametrize(
    ("name", "arguments"), [*((name, {}) for name in POLICY_GRADIENT), ("NPG", {"fisher": "kfac"})]
)
class TestPolicyGradientsFindTheBestAction:
    @pytest.mark.wide(one_in=3)
    def test_discrete(self, name, arguments):
        patient = {
            0: {0: [(1.0, 0, 0.3, True)], 1: [(1.0, 1, 0.0, False)]},
            1: {0: [(1.0, 0, 1.0, True)], 1: [(1.0, 0, 0.0, True)]},
        }
        model = fit(
            small(
                name,
                partial(Table, patient),
                num_envs=4,
                total_timesteps=2000,
                lr=0.01,
                **arguments,
            )
        )
        assert lit_drl.evaluate(model, 50, deterministic=False).mean > 0.85

    @pytest.mark.wide(one_in=3)
    def test_continuous(self, name, arguments):
        model = fit(small(name, Aim, num_envs=8, total_timesteps=8000, lr=DECAY, **arguments))
        assert [model.act(state)[0] for state in (0, 1)] == pytest.approx([13, 17], abs=0.6)


class Aim(TimeLimitOrEnd):
    action_space = gym.spaces.Box(10, 20, (1,))

    def step(self, action):
        return 0, -abs(float(action[0]) - (13, 17)[self.state]) / 5, True, False, {}


class Casino(gym.Env):
    """State 0 leads to state 1, where each of many bets pays noise. Every true value is 0."""

    observation_space = gym.spaces.Discrete(2)
    action_space = gym.spaces.Discrete(20)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 0
        return 0, {}

    def step(self, action):
        self.state += 1
        return 1, self.np_random.normal() * (self.state == 2), self.state == 2, False, {}


@pytest.mark.slow
def test_double_and_twin_overestimate_less():
    """The max over the networks' own noise is what they remove, so the steps are kept large."""

    def overestimate(name, **arguments):
        setting = OFF_POLICY | {
            "gamma": 1.0,
            "loss": "squared",
            "lr": 0.03,
            "batch_size": 16,
            "total_timesteps": 6400,
            "target_update_interval": 50,
            "updates_per_rollout": 8,
        }
        models = (fit(small(name, Casino, seed=seed, **setting | arguments)) for seed in range(3))
        return np.mean([model.q_values(0).mean() for model in models])

    plain = overestimate("DQN")
    assert plain > 0.2
    assert overestimate("DQN", double=True) < 0.7 * plain
    assert overestimate("TwinDQN") < 0.7 * plain
