from functools import partial

import gymnasium as gym
import pytest
from torch import nn

from lit_drl.errors import ConfigError
from tests.helpers import fit, small
from tests.tiny_envs import AnySpaces

UNBOUNDED = partial(AnySpaces, gym.spaces.Discrete(2), gym.spaces.Box(0, float("inf")))
REFUSALS = [
    ("DQN", {"env": "Cartpol-v1"}, "no env 'Cartpol-v1'. Did you mean 'CartPole-v1'"),
    ("DQN", {"env": "nowhere:Env-v0"}, "no module 'nowhere'"),
    ("DQN", {"env": 3}, "must be an id, a Gymnasium env or vector env, or a callable"),
    ("DQN", {"env": gym.make("CartPole-v1"), "env_kwargs": {"a": 1}}, "takes no env_kwargs"),
    ("DQN", {"info_keys": "cost"}, "info_keys must be a list"),
    ("DQN", {"eval_env_kwargs": 3}, "eval_env_kwargs must hold keys and values"),
    ("DQN", {"eval_env": "Nowhere-v0"}, "no env 'Nowhere-v0'"),
    ("DQN", {"info_keys": {"cost": "total"}}, "must be 'last', 'sum' or 'mean'"),
    ("DQN", {"env": lambda: 3}, "must return a Gymnasium env"),
    ("DQN", {"env_kwargs": {"colour": 1}}, "colour"),
    ("DQN", {"wrappers": ["FlatenObservation"]}, "Did you mean 'FlattenObservation'"),
    ("DQN", {"env": "ALE/Pong-v5", "env_kwargs": {"framestack": 2}}, "Did you mean 'frame_stack'"),
    ("DQN", {"env": "ALE/Pong-v5", "subprocess_envs": True}, "subprocess_envs"),
    ("DQN", {"doubel": True}, "no argument 'doubel'. Did you mean 'double'"),
    ("DQN", {"double": "yes"}, "double must be true or false"),
    ("DQN", {"gamma": 1.5}, "gamma must be between 0 and 1"),
    ("DQN", {"lr": float("nan")}, "lr must be a finite number"),
    ("DQN", {"lr": {"start": 1}}, "needs both"),
    ("DQN", {"epsilon": {"start": 2, "end": 0}}, "epsilon.start"),
    ("DQN", {"epsilon": {"start": 1, "end": 0, "fraction": 0.1, "timesteps": 5}}, "not both"),
    ("DQN", {"batch_size": 2.5}, "batch_size must be a whole number"),
    ("DQN", {"seed": -1}, "seed must be"),
    ("DQN", {"hidden_sizes": 64}, "hidden_sizes must be a list"),
    ("DQN", {"loss": "hubert"}, "Did you mean 'huber'"),
    ("DQN", {"encoder": "nature"}, "is for images"),
    ("DQN", {"encoder": nn.Linear(7, 2)}, r"encoder failed on a batch of observation \[2, 4\]"),
    ("DQN", {"learning_starts": 101}, r"learning_starts \(101\) exceeds buffer_size \(100\)"),
    ("DQN", {"double": True, "target_update_interval": None}, "double has no effect without"),
    ("DQN", {"target_tau": 0.1, "target_update_interval": None}, "target_tau has no effect"),
    ("DQN", {"priority_alpha": 0.5}, "priority_alpha has no effect without prioritized"),
    ("DQN", {"noise_sigma": 0.5}, "noise_sigma has no effect without noisy"),
    ("DQN", {"dueling_center": "max"}, "dueling_center has no effect without dueling"),
    ("DQN", {"random_shift": 2}, "random_shift is for images"),
    ("DQN", {"random_shift": True}, "random_shift must be a whole number"),
    ("TwinDQN", {"double": True}, "cannot be double"),
    ("C51", {"v_min": 30}, "v_min .* less than v_max"),
    ("PPO", {"batch_size": 33}, "exceeds num_envs × rollout_length"),
    ("PPO", {"env": "Taxi-v4", "normalize_observations": True}, "is for vectors"),
    ("A2C", {"n_step": 3}, "n_step has no effect"),
    ("A2C", {"advantage": "n_step", "gae_lambda": 0.9}, "gae_lambda has no effect"),
    ("TRPO", {"shared_network": True}, "cannot have shared_network"),
    ("TRPO", {"value_coef": 1}, "no argument 'value_coef'"),
    ("NPG", {"fisher": "kfac", "cg_steps": 5}, "cg_steps has no effect"),
    ("REINFORCE", {"value_coef": 1}, "value_coef has no effect"),
    ("SAC", {"env": "CartPole-v1"}, "SAC needs Box actions.*discrete ones. Use DQN, C51"),
    ("TD3", {"env": UNBOUNDED}, "finite bounds, but .* unbounded ones. Use REINFORCE"),
    ("SAC", {"temperature": 0.1, "target_entropy": -1}, "target_entropy has no effect"),
    ("SAC", {"hidden_sizes": []}, "hidden_sizes needs a layer"),
    ("TD3", {"exploration_noise": "pinc"}, "Did you mean 'pink'"),
    ("XQC", {"batch_size": 1}, "batch_size must be at least 2"),
    ("TQC", {"dropped_quantiles": 25}, "dropped_quantiles .* exceeds"),
    ("DQN", {"hindsight": True}, "hindsight needs Dict observations"),
    ("PPO", {"bounds_coef": 1}, "bounds_coef has no effect without Box actions"),
    ("QLearning", {"lr": 2}, "lr must be between 0 and 1"),
]


@pytest.mark.parametrize(
    ("name", "arguments", "message"), REFUSALS, ids=[case[2] for case in REFUSALS]
)
def test_bad_arguments_are_refused_by_name(name, arguments, message):
    with pytest.raises(ConfigError, match=message):
        small(name, **arguments)


@pytest.mark.parametrize(
    ("name", "arguments", "settings", "message"),
    [
        ("DQN", {}, {"gradient_clip_val": 1}, "max_grad_norm"),
        ("DQN", {}, {"precision": "bf16-true"}, "not supported"),
        ("QLearning", {}, {"precision": "bf16-mixed"}, "precision=32"),
        ("DQN", {"optimizer_kwargs": {"bettas": 1}}, {}, "optimizer_kwargs"),
        (
            "DQN",
            {"buffer_size": 1e12, "total_timesteps": 2e12},
            {},
            r"buffer of 1,000,000,000,000 transitions needs 31,000.0 GB .* GB is available",
        ),
    ],
)
def test_refusals_before_training(name, arguments, settings, message):
    model = small(name, **arguments)
    with pytest.raises(ConfigError, match=message):
        fit(model, **settings)
    assert model.timesteps == 0


@pytest.mark.parametrize(("env", "extra"), [("LunarLander-v3", "box2d"), ("Hopper-v5", "mujoco")])
def test_a_missing_extra_gets_its_install_command(env, extra, monkeypatch):
    def missing(name):
        raise gym.error.DependencyNotInstalled(name)

    monkeypatch.setattr("gymnasium.envs.registration.load_env_creator", missing)
    with pytest.raises(ConfigError, match=rf"pip install '\.\[{extra}\]'"):
        small("PPO", env)


def test_a_count_may_be_a_whole_float():
    assert fit(small("PPO", total_timesteps=6.4e1)).timesteps == 64
